"""The benchmark of fine-tuning, on its tiny network."""

import csv

import pytest

from rsnag.bench import finetune
from rsnag.bench.harness import Bench
from rsnag_common.errors import InputError

pytest.importorskip("peft")
pytest.importorskip("torch").set_num_threads(1)


@pytest.mark.long
def test_the_contenders_learn_and_rounding_saves_bytes(tmp_path):
    finetune.run(Bench("finetune", tmp_path, quick=True), learning_rate=0.03)
    with (tmp_path / "finetune.csv").open() as stream:
        rows = {row["run"]: row for row in csv.DictReader(stream)}
    assert list(rows) == ["pooled", "head", "fedavg-lora", "lora", "subspace", "masked"]
    learners = [row for name, row in rows.items() if name != "fedavg-lora"]  # which has 3 rounds
    assert all(float(row["accuracy %"]) > 40 for row in learners)  # chance is 25
    sent = {name: float(row["MB a site"] or 0) for name, row in rows.items()}
    assert sent["pooled"] == 0 < sent["subspace"] < sent["masked"]
    assert sent["subspace"] * 1e6 < 28 * 2 * 4 * int(rows["subspace"]["values"]) / 4  # 28 rounds
    assert (tmp_path / "finetune-cpu.csv").exists()


def test_fedavg_learns_when_it_has_enough_rounds():
    from rsnag.bench.finetune import contenders, plain, tasks

    task = tasks.toy(bfloat16=False)
    module = contenders._with_lora(contenders._built(task, 0), rank=4)
    assert plain.fedavg(module, task, 90, 3, 0.03) == 30 * 2 * 4 * 324
    assert plain.scores(module, task)[0] > 0.4


def test_what_it_lacks_is_explained(tmp_path):
    with pytest.raises(InputError, match="--only must be one of"):
        finetune.run(Bench("finetune", tmp_path, only=["adapter"]))
    with pytest.raises(InputError, match=r"train\.parquet and test\.parquet"):
        finetune.run(Bench("finetune", tmp_path, only=["head"]))
