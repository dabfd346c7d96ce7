"""Dict batches, modules that return their own loss, and peft, on tiny networks."""

import numpy as np
import pytest

import rsnag

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")
nn = torch.nn

from networks import same  # noqa: E402

from rsnag.torch import FineTuning, TorchObjective, apply  # noqa: E402

RANDOM = np.random.default_rng(0)
TEXTS = [
    {"input_ids": 1 + (k + np.arange(RANDOM.integers(2, 12))) % 9, "label": k % 9 % 3}
    for k in range(90)
]


def padded(rows):
    ids = [torch.tensor(row["input_ids"]) for row in rows]
    ids = nn.utils.rnn.pad_sequence(ids, batch_first=True)
    return transformers.BatchEncoding({"input_ids": ids, "attention_mask": (ids > 0).long()})


def with_classes(rows):
    return {**padded(rows), "labels": torch.tensor([row["label"] for row in rows])}


def with_next_tokens(rows):
    batch = padded(rows)
    batch["labels"] = batch.input_ids.masked_fill(batch.input_ids == 0, -100)
    return batch


def bert(head_seed=0):
    torch.manual_seed(0)
    sizes = {"vocab_size": 10, "hidden_size": 16, "intermediate_size": 32, "num_labels": 3}
    config = transformers.BertConfig(
        num_hidden_layers=1, num_attention_heads=2, initializer_range=0.2, **sizes
    )
    module = transformers.BertForSequenceClassification(config).eval()
    torch.manual_seed(head_seed)
    module.classifier.reset_parameters()
    return module


def gpt():
    torch.manual_seed(0)
    sizes = {"vocab_size": 10, "n_positions": 12, "n_embd": 16, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, initializer_range=0.2, **sizes)
    return transformers.GPT2LMHeadModel(config).eval()


@pytest.mark.parametrize("loss", [None, nn.CrossEntropyLoss()])
def test_a_classifier_is_saved_as_ordinary_weights(loss, tmp_path):
    sites = [FineTuning(bert(k), TEXTS[k::2], 8, with_classes, loss, TEXTS[:30]) for k in range(2)]
    result = rsnag.minimize(sites, epochs=8, rank=300)
    sites[1].module.save_pretrained(tmp_path)
    saved = transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path)
    assert same(saved, sites[0].module)
    output = saved(**with_classes(TEXTS[:30]))
    assert result.report["evaluation"]["loss"] == pytest.approx(output.loss.item(), rel=1e-4)
    assert result.report["evaluation"]["accuracy"] > 0.9


def test_lora_works_as_it_is_though_each_site_draws_its_own_adapters(tmp_path):
    peft = pytest.importorskip("peft")

    def adapted(seed):
        config = peft.LoraConfig(task_type="SEQ_CLS", r=2, target_modules=["query", "value"])
        return peft.get_peft_model(bert(seed), config).eval()

    sites = [FineTuning(adapted(k), TEXTS[k::2], collate_fn=with_classes) for k in range(2)]
    result = rsnag.minimize(sites, epochs=8, out=tmp_path)
    assert len(result.x) == sites[0].module.get_nb_trainable_parameters()[0]
    assert result.loss < 0.7 * result.report["first_loss"]
    assert "evaluation" not in result.report
    fresh, batch = apply(adapted(7), tmp_path), with_classes(TEXTS)
    assert torch.equal(fresh(**batch).logits, sites[1].module(**batch).logits)


def test_gradient_checkpointing_changes_nothing():
    modules = bert(), bert()
    modules[1].gradient_checkpointing_enable()
    sites = [FineTuning(module, TEXTS, collate_fn=with_classes) for module in modules]
    plain, thrifty = (rsnag.minimize([site], epochs=0.5, rank=100, bits=32).x for site in sites)
    np.testing.assert_allclose(thrifty, plain, atol=1e-4)


def test_a_language_model_is_scored_by_its_tokens():
    module, tests = gpt(), (TEXTS[:7], TEXTS[7:40])
    sites = [FineTuning(module, TEXTS[k::2], 4, with_next_tokens, test=tests[k]) for k in range(2)]
    report = rsnag.minimize(sites, epochs=4, rank=400).report
    batch = with_next_tokens(TEXTS[:40])
    output, targets = module(**batch), batch["labels"][:, 1:]
    is_right = (output.logits[:, :-1].argmax(-1) == targets)[targets >= 0]
    assert report["evaluation"]["loss"] == pytest.approx(output.loss.item(), rel=1e-5)
    assert report["evaluation"]["accuracy"] == pytest.approx(is_right.float().mean().item())
    assert report["loss"] < report["first_loss"] / 2
    assert module.lm_head.weight is module.transformer.wte.weight


class OwnMean(nn.Module):
    """Computes its loss over the padded tokens itself, in one of several ways."""

    def __init__(self, mean):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.mean = nn.Embedding(10, 10).double(), mean

    def forward(self, ids):
        return self.mean(self.table(ids[:, :-1]).transpose(1, 2), ids[:, 1:])


def each_token(logits, targets):
    return nn.functional.cross_entropy(logits, targets, ignore_index=0, reduction="none")


IDS = padded(sorted(TEXTS, key=lambda row: len(row["input_ids"])))["input_ids"]
MEANS = {
    "ignore_index": lambda logits, y: nn.functional.cross_entropy(logits, y, ignore_index=0),
    "by hand": lambda logits, y: each_token(logits, y).sum() / (y > 0).sum(),
    "over rows, halved": lambda logits, y: each_token(logits, y).mean() / 2,
}


def pooled_gradient(sites):
    x, weights = sites[0].start(), [site.total_weight for site in sites]
    return np.average([site.value_and_gradient(x)[1] for site in sites], 0, weights)


@pytest.mark.parametrize("batch_size", [1, 7, 1024])
@pytest.mark.parametrize("mean", MEANS.values(), ids=MEANS)
def test_an_objective_weighs_a_modules_own_mean_as_if_pooled(mean, batch_size):
    module = OwnMean(mean)
    module(IDS).backward()
    sites = [
        TorchObjective(module, lambda output, _: output, ids, ids, batch_size=batch_size)
        for ids in (IDS[:30], IDS[30:])
    ]
    np.testing.assert_allclose(pooled_gradient(sites), module.table.weight.grad.ravel(), atol=1e-12)


def test_an_objective_refuses_a_mean_that_it_cannot_weigh(caplog):
    module = OwnMean(lambda logits, y: each_token(logits, y)[y > 0].mean())
    with pytest.raises(rsnag.InputError, match="would change with batch_size"):
        rsnag.minimize([TorchObjective(module, lambda out, _: out, IDS, IDS, batch_size=8)])
    rsnag.minimize([TorchObjective(module, lambda out, _: out, IDS, IDS)], max_rounds=1)
    assert "Sites are weighted by their rows" in caplog.text


def test_an_objective_takes_dicts_and_a_collate_fn():
    module = gpt()
    module(**with_next_tokens(TEXTS)).loss.backward()
    expected = torch.cat([each.grad.ravel() for each in module.parameters()])
    sites = [
        TorchObjective(module, None, rows, batch_size=size, collate_fn=with_next_tokens)
        for rows, size in ((TEXTS[:20], 3), (TEXTS[20:], 32))
    ]
    np.testing.assert_allclose(pooled_gradient(sites), expected, atol=1e-5)
