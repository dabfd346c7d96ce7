"""The models, reports and checkpoints that the release writes open here, whole."""

import csv
import io
import shutil

import pytest
from promises.jobs import (
    JOBS,
    METHODS,
    OBJECTIVES,
    TOLERANCE,
    assert_same_optimum,
    each_job,
    recovery_bytes,
    run_across,
)
from promises.release import HERE, only_release
from support import coefficients_in, report_in

LINEAR = [name for name, job in JOBS.items() if job.data not in OBJECTIVES]


def table_in(path):
    """Each column of a CSV file, as numbers if it holds numbers."""
    header, *rows = csv.reader(io.StringIO(path.read_text()))
    columns = dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))
    for name, cells in columns.items():
        if all(cell.lstrip("-")[:1].isdigit() for cell in cells):
            columns[name] = list(map(float, cells))
    return columns


def losses_after(start, folder):
    history = table_in(folder / "history.csv")
    rows = zip(history["round"], history["loss"], strict=True)
    return {number: loss for number, loss in rows if start < number <= start + 6}


def key_paths(value, prefix=()):
    items = value.items() if isinstance(value, dict) else ()
    return {prefix}.union(*(key_paths(item, (*prefix, key)) for key, item in items))


def resume(today, job, data, out):
    """Go on with the run in the folder, and check that it was not begun afresh."""
    before, history = report_in(out), table_in(out / "history.csv")
    if job.data in OBJECTIVES:
        log = run_across(today, [today, today], job, data, out, "--resume")
    else:
        options = [*job.options, *TOLERANCE, "--backend", "inprocess", "--out", out, "--resume"]
        log = today.run("fit", *job.files, *options, folder=data)
    assert "drifted" not in log
    assert recovery_bytes(out) > 0 or "Its results stand" in log
    assert report_in(out)["rounds"] >= before["rounds"]
    assert report_in(out)["fallbacks"] == before["fallbacks"]
    continued = table_in(out / "history.csv")
    assert list(continued)[: len(history)] == list(history)
    for column, values in history.items():  # the last row is the saved model's, not a round's
        assert continued[column][: len(values) - 1] == values[:-1]


@each_job(LINEAR)
def test_a_model_predicts_as_it_did(name, release, today, data, released_run, tmp_path):
    model = released_run(name) / "model.npz"
    for installation, out in ((release, "then.csv"), (today, "now.csv")):
        installation.run("predict", model, data / JOBS[name].files[1], "--out", tmp_path / out)
    then, now = table_in(tmp_path / "then.csv"), table_in(tmp_path / "now.csv")
    assert list(now) == list(then)
    for column, values in then.items():
        assert len(values) >= 20
        is_text = isinstance(values[0], str)
        assert now[column] == (values if is_text else pytest.approx(values, rel=1e-9))


@each_job()
def test_a_finished_run_resumes_and_its_report_keeps_every_key(
    name, today, data, released_run, tmp_path
):
    out = shutil.copytree(released_run(name), tmp_path / "out")
    (out / "model.npz").unlink()
    resume(today, JOBS[name], data, out)
    assert_same_optimum(out, released_run(name))
    then, now = report_in(released_run(name)), report_in(out)
    assert key_paths(then) <= key_paths(now)
    for key in ("method", "workers", "rows", "features", "parameters", "objective", "l2", "seed"):
        assert now[key] == then[key]


@each_job([*METHODS, "softmax", "text-and-missing-mean", "lasso"])
def test_an_interrupted_run_resumes_to_the_same_optimum(
    name, release, today, data, released_run, tmp_path
):
    job = JOBS[name]
    options = [*job.files, *job.options, *TOLERANCE, "--backend", "inprocess", "--out", tmp_path]
    begun = release.start("fit", *options, folder=data, script=HERE / "scripts" / "interrupt.py")
    assert begun.finish() == 130, begun.log
    assert report_in(tmp_path)["status"] == "interrupted"
    stopped = report_in(tmp_path)["rounds"]
    resume(today, job, data, tmp_path)
    assert_same_optimum(tmp_path, released_run(name))
    # A method recovers from state that was read wrongly, so only the next rounds would show it.
    unbroken, resumed = (losses_after(stopped, each) for each in (released_run(name), tmp_path))
    assert len(unbroken) >= 2
    assert resumed == pytest.approx(unbroken, rel=1e-9)


@only_release("0.2")
@pytest.mark.parametrize(
    "name", ["adaptive", "lbfgs", "rs-nag", "softmax", "standard-errors", "rates"]
)
def test_the_same_seed_gives_the_same_model_rounds_and_bytes(
    name, today, data, released_run, tmp_path
):
    job = JOBS[name]
    options = [*job.options, *TOLERANCE, "--backend", "inprocess", "--out", tmp_path]
    today.run("fit", *job.files, *options, folder=data)
    then, now = report_in(released_run(name)), report_in(tmp_path)
    assert now["rounds"] == then["rounds"]
    assert now["communication"]["by_phase"]["rounds"] == then["communication"]["by_phase"]["rounds"]
    assert coefficients_in(tmp_path) == pytest.approx(coefficients_in(released_run(name)), rel=1e-9)


@only_release("0.2")
def test_the_release_asks_to_be_upgraded_for_a_checkpoint_of_today(release, today, data, tmp_path):
    job = JOBS["lbfgs"]
    command = ["fit", *job.files, *job.options, "--backend", "inprocess", "--out", tmp_path / "out"]
    today.run(*command, "--max-rounds", 2, folder=data)
    refused = release.start(*command, "--resume", folder=data)
    assert refused.finish() == 2
    assert "Upgrade rsnag to resume it" in refused.log
