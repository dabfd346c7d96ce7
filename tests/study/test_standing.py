"""One worker through many jobs: its flags, its files, its memory, and warm starts."""

import gc
import logging
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from study.clinics import Site, all_but, disclosures, evaluate, just, patients, run, write
from support import classification, fit, free_address, model, shards

import rsnag
from rsnag_common import messages as m
from rsnag_proto import wire
from rsnag_proto.channel import Address, Credentials
from rsnag_worker import sources
from rsnag_worker.transports import dialler
from rsnag_worker.worker import SiteSettings, Worker

JOBS = [
    {"label": "outcome", "drop": all_but("outcome"), "standardize": True},
    {"label": "cost", "drop": all_but("cost"), "C": (0.1, 1), "cv": 2, "missing": "mean"},
    {"label": "no such column"},
    {"label": "visits", "drop": all_but("visits", "years"), "loss": "poisson", "exposure": "years"},
]


def attempt(sites, options):
    try:
        return run(sites, **options).x.tolist()
    except rsnag.InputError as error:
        return str(error)


def test_a_job_leaves_nothing_behind_that_changes_the_next(tmp_path):
    fresh = [attempt([Site(tmp_path, "north", patients(60))], job) for job in JOBS]
    site = Site(tmp_path, "north", patients(60))
    assert [attempt([site], job) for job in JOBS * 2] == fresh * 2


def test_a_matrix_is_not_scaled_in_place(tmp_path):
    X, y = classification(40, 3)
    np.savez(tmp_path / "rows.npz", X=np.asfortranarray(X * 5 + 100), y=y)
    site = Site(tmp_path, "north", tmp_path / "rows.npz")
    first, second = (run([site], standardize=True, intercept=False) for _ in range(2))
    assert model(first).coef.tolist() == model(second).coef.tolist()


def test_memory_is_flat(tmp_path, caplog):
    caplog.set_level(logging.ERROR, "rsnag")  # pytest would keep each record
    site, blocks = Site(tmp_path, "north", patients(60), patients(30, 1)), []
    for jobs in (8, 32):
        for number in range(jobs):
            attempt([site], JOBS[number % len(JOBS)])
        site.frames.clear()
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert len(disclosures(site.out)) == 40
    assert blocks[1] - blocks[0] < 32 * 20


def test_a_file_is_parsed_again_only_once_it_has_changed(tmp_path, monkeypatch):
    parsed, read_table = [], sources.read_table

    def counting(path, *more):
        parsed.append(path)
        return read_table(path, *more)

    monkeypatch.setattr(sources, "read_table", counting)
    site = Site(tmp_path, "north", patients(60), patients(30, 1))
    for job in JOBS:
        attempt([site], job)
    assert parsed == [site.path, site.test]
    write(site.path, patients(70))
    assert run([site], **JOBS[0]).report["rows"] == 70
    assert parsed[2:] == [site.path]


def test_the_sites_own_flags_do_not_undo_the_jobs(tmp_path, caplog):
    table = just(patients(60), "outcome", "cost") | {"id": range(60)}
    site = Site(tmp_path, "north", table, label="outcome", drop=("id",))
    assert run([site], drop="cost").report["label"] == "outcome"
    outcome = run([site], label="cost", drop=["outcome", "ward"])
    assert [column.name for column in outcome.setup.schema.columns] == ["age", "dose"]
    scores = evaluate([site], model(outcome))["evaluation"]
    assert scores["rmse"] ** 2 == pytest.approx(outcome.report["mean_squared_error"])
    with pytest.raises(rsnag.InputError, match="--drop cannot leave it out"):
        run([site], label="id")
    assert run([site], label="result", drop="cost").report["label"] == "outcome"
    assert "--label 'result' at a site that lacks it, and has its own --label" in caplog.text


@pytest.mark.parametrize("label", ["outcome", "grade", "cost", "visits"])
def test_a_warm_start_outlasts_new_rows_categories_and_an_order_of_columns(tmp_path, label):
    options = {"label": label, "standardize": True, "method": "lbfgs", "tol": 1e-9}
    options["loss"] = "poisson" if label == "visits" else "auto"
    site = Site(tmp_path, "north", just(patients(400), label))
    earlier = run([site], **options)
    again = run([site], start_from=model(earlier), **options)
    assert again.history[0].loss == pytest.approx(earlier.report["loss"], rel=1e-9)
    old, new = just(patients(400), label), just(patients(20, 3), label)
    new["ward"][:5] = ["annex"] * 5
    write(site.path, {name: old[name] + new[name] for name in reversed(old)})
    cold, warm = (run([site], start_from=start, **options) for start in (None, model(earlier)))
    least = cold.report["loss"]
    assert warm.report["loss"] == pytest.approx(least, rel=1e-8)
    assert warm.history[0].loss - least < (cold.history[0].loss - least) / 10


def test_a_start_that_does_not_fit_the_job_is_refused(tmp_path):
    site = Site(tmp_path, "north", patients(60))
    start = model(run([site], **JOBS[0]))
    with pytest.raises(rsnag.InputError, match="a model with logistic loss"):
        run([site], start_from=start, **JOBS[3])
    X, y = classification(40, 3)
    with pytest.raises(rsnag.InputError, match="shares no column"):
        fit(shards(X, np.where(y, "ill", "well")), start_from=start)


def test_a_factory_that_failed_once_is_tried_again(monkeypatch):
    bowl = SimpleNamespace(dimension=1, value_and_gradient=lambda x: (x @ x, 2 * x))
    make = mock.Mock(side_effect=[bowl, OSError("the database is down"), bowl])
    monkeypatch.setitem(sys.modules, "flaky", SimpleNamespace(make=make))
    monkeypatch.setattr(sources, "_RETRY_SECONDS", 0)
    source = sources.FactorySource("north", "flaky:make")
    worker = Worker(source, SiteSettings(has_changed=source.has_changed))
    worker.handle(wire.encode_down(0, m.Stop("finished")))
    assert [type(wire.decode_up(worker.hello())[1]) for _ in range(3)] == [
        m.Failure,
        m.Hello,
        m.Hello,
    ]


def test_a_site_that_has_waited_long_still_calls_every_second(monkeypatch):
    """So it joins within two seconds of a coordinator, on a machine that is not overloaded."""
    pauses = []
    monkeypatch.setattr(dialler.time, "sleep", pauses.append)
    caller = dialler.Dialler(Address.parse(free_address(), "--connect"), Credentials(), 60)
    for _ in range(100):
        caller.pause()
    assert 0.5 < max(pauses) <= 1
