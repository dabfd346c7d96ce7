"""Bad input, lost workers and resumed runs."""

import numpy as np
import pytest
from support import classification

import rsnag
from rsnag import session
from rsnag.job import Job
from rsnag_proto import wire
from rsnag_server.transports.base import Event, EventKind
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.sources import ObjectiveSource

torch = pytest.importorskip("torch")
nn = torch.nn

from networks import TRAIN, network, same, site, sites  # noqa: E402

from rsnag.torch import FineTuning, TorchObjective, apply  # noqa: E402

SHORT = {"epochs": 1, "rank": 60, "local_steps": 3}


class Rebuilt:
    """A source whose every opening has another random head, as a new process would."""

    def __init__(self, k):
        self.name, self._k, self._opened = f"objective {k}", k, 0

    def open(self):
        module = network(self._k + 10 * self._opened)
        self._opened += 1
        return ObjectiveSource(self.name, site(self._k, module)).open()


@pytest.mark.parametrize("rank", [60, None])
def test_a_worker_replaced_at_every_step_gives_the_same_model(rank, monkeypatch, caplog):
    options = SHORT | {"rank": rank}
    expected = rsnag.minimize(sites(), **options)
    doomed, send = set(range(3, 40)), InProcessTransport.send

    def faulty(self, connection, data):
        if (number := wire.decode_down(data)[0]) in doomed:
            doomed.remove(number)
            self._events.append(Event(EventKind.CLOSED, connection))
        else:
            send(self, connection, data)

    monkeypatch.setattr(InProcessTransport, "send", faulty)
    outcome = session.fit(Job.of(backend="inprocess", **options), list(map(Rebuilt, range(3))))
    assert len(outcome.report["faults"]) > expected.rounds
    assert np.array_equal(outcome.x, expected.x)
    assert outcome.report["evaluation"] == expected.report["evaluation"]
    assert "drifted" not in caplog.text


@pytest.mark.parametrize("is_fresh", [True, False])
@pytest.mark.parametrize("stop", [{"callback": lambda seen: seen.round == 3}, {"max_rounds": 4}])
def test_a_resumed_run_gives_the_same_model(stop, is_fresh, tmp_path):
    whole, group = sites(), sites()
    expected = rsnag.minimize(whole, **SHORT)
    cut = rsnag.minimize(group, out=tmp_path, **SHORT, **stop)
    assert cut.status in ("interrupted", "max_rounds")
    assert same(group[0].module, apply(network(), tmp_path))
    group = [site(k, network(k + 5)) for k in range(3)] if is_fresh else group
    for more in ({}, {}, {"max_rounds": 999}):  # and again, once it has finished
        result = rsnag.minimize(group, out=tmp_path, resume=True, **SHORT, **more)
        assert result.status == "completed"
        assert np.array_equal(result.x, expected.x)
        assert same(group[2].module, whole[2].module)


@pytest.mark.parametrize("rank", [60, None])
@pytest.mark.parametrize("name", ["0.weight", "4.bias", "1.running_var"])
def test_a_site_whose_weights_differ_is_refused_by_name(name, rank):
    group = sites()
    group[2].module.state_dict()[name].view(-1)[1] *= 1 + 1e-6
    with pytest.raises(rsnag.InputError, match=f"objective 2: the module's {name} differs"):
        rsnag.minimize(group, rank=rank, callback=pytest.fail)


def test_a_model_is_applied_once_and_only_to_its_own_network(tmp_path):
    rsnag.minimize(sites(), out=tmp_path / "tuned", **SHORT)
    with pytest.raises(rsnag.InputError, match=r"0\.weight differs"):
        apply(apply(network(), tmp_path / "tuned"), tmp_path / "tuned")
    plain = TorchObjective(network(), nn.CrossEntropyLoss(), TRAIN)
    with pytest.raises(rsnag.InputError, match="fine-tun"):
        rsnag.minimize([plain], start_from=tmp_path / "tuned")
    rsnag.minimize([plain], max_rounds=1, out=tmp_path / "plain")
    with pytest.raises(rsnag.InputError, match="not the result of fine-tuning"):
        apply(network(), tmp_path / "plain")


class Spoiled(nn.CrossEntropyLoss):
    """Misbehaves from its thirtieth training batch on, until it is mended."""

    def __init__(self, spoil):
        super().__init__()
        self.spoil, self._calls = spoil, 0

    def forward(self, logits, target):
        self._calls += logits.requires_grad
        if self.spoil and self._calls >= 30:
            logits, target = self.spoil(logits, target)
        return super().forward(logits, target)


def test_a_rejected_batch_is_named_and_the_run_resumes_once_it_is_mended(tmp_path):
    options, loss = SHORT | {"epochs": 2}, Spoiled(lambda logits, target: (logits, target + 3))
    group = [site(0), site(1, loss=loss), site(2)]
    with pytest.raises(rsnag.InputError, match=r"objective 1: .* rows \d+, .*out of bounds"):
        rsnag.minimize(group, out=tmp_path, **options)
    assert same(group[1].module, network(1))
    loss.spoil, played = None, []
    result = rsnag.minimize(group, out=tmp_path, resume=True, callback=played.append, **options)
    assert played[0].round == 9
    assert np.array_equal(result.x, rsnag.minimize(sites(), **options).x)


@pytest.mark.parametrize("factor", [1e6, float("nan")])
def test_a_diverging_run_is_an_error_and_keeps_its_checkpoint(factor, tmp_path):
    loss = Spoiled(lambda logits, target: (-factor * logits, target))
    with pytest.raises(rsnag.RunError, match=r"diverged in epoch 2 of 3, round 10.*learning-rate"):
        rsnag.minimize([site(0, loss=loss)], out=tmp_path, local_steps=3)
    assert (tmp_path / "checkpoint.npz").exists()
    assert all(each.isfinite().all() for each in apply(network(), tmp_path).parameters())


def test_too_high_a_rate_is_never_silent():
    with pytest.raises(rsnag.RunError, match="diverged"):
        rsnag.minimize(sites(), learning_rate=1e4, rank=60)
    report = rsnag.minimize(sites(), learning_rate=0.6, epochs=0.3).report
    assert [each["code"] for each in report["warning_details"]] == ["loss_rose"]


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        return zip(*TRAIN, strict=True)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"data": []}, "The data has no rows"),
        ({"test": []}, "`test` has no rows"),
        ({"data": Stream()}, "IterableDataset"),
        ({"data": [(torch.ones(2, k), 0) for k in (5, 6)]}, "need a collate_fn"),
        ({"data": (TRAIN[0][:, :1], TRAIN[1])}, "rejected the batch"),
        ({"test": (TRAIN[0], TRAIN[1] + 3)}, "rejected the batch"),
        ({"data": (TRAIN[0] * np.nan, TRAIN[1])}, "is not finite"),
        ({"data": [{"input": TRAIN[0][0]}], "loss": None, "test": None}, "returned no loss"),
        ({"data": [{"input": TRAIN[0][0]}]}, "needs `labels`"),
        ({"loss": lambda output, y: output.detach().mean()}, "does not depend"),
        ({"batch_size": 0}, "positive"),
    ],
)
def test_bad_data_is_explained_before_any_round(keywords, message):
    with pytest.raises(rsnag.InputError, match=message):
        rsnag.minimize([site(0, **keywords)], callback=pytest.fail)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": 0}, "--epochs must be above 0"),
        ({"learning_rate": -1}, "--learning-rate must be above 0"),
        ({"local_steps": 1.5}, "whole number"),
        ({"method": "lbfgs"}, "--method lbfgs"),
        ({"l2": 0.1}, "--l2 does not apply"),
        ({"x0": [0.0]}, "x0 does not apply"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(rsnag.InputError, match=message):
        rsnag.minimize(sites(), **options)


def test_other_kinds_of_site_are_refused():
    plain = TorchObjective(network(), nn.CrossEntropyLoss(), TRAIN)
    with pytest.raises(rsnag.InputError, match="objective 1 runs a plain objective"):
        rsnag.minimize([site(0), plain])
    with pytest.raises(rsnag.InputError, match="--epochs is a setting of"):
        rsnag.minimize([plain], epochs=2)
    with pytest.raises(rsnag.InputError, match="FineTuning"):
        rsnag.LogisticRegression(method="local-adam").fit(*classification())
    frozen = network().requires_grad_(False)
    frozen[7].requires_grad_()
    with pytest.raises(rsnag.InputError, match="Leave out `rank`"):
        rsnag.minimize([FineTuning(frozen, TRAIN, loss=nn.CrossEntropyLoss())], rank=10)
