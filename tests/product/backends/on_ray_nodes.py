"""Fits on a Ray of several real nodes. test_ray_nodes.py runs these, in a network namespace.

They share one cluster and go in order: it starts as a bare head, and at the end it loses nodes.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from support import RSNAG, classification, fit, regression, shards, wait_for

import rsnag
from rsnag.backends.ray.objects import BlockSource, dataset_sources
from rsnag.bench.ray.nodes import actor_nodes, head
from rsnag_worker.sources import FileSource

EXAMPLE = Path(__file__).parents[3] / "examples" / "ray_dataset.py"
ONE_PROCESS = {"resources": {"fast": 1}}
"""For Ray Data's tasks, since each process that takes one spends seconds on imports."""


@pytest.fixture(scope="module")
def cluster():
    with head() as nodes:
        yield nodes


@pytest.fixture(autouse=True)
def ray(cluster):
    """The module. No test may leave a worker or a reservation behind."""
    import ray

    yield ray
    wait_for(lambda: not actor_nodes() and not groups(ray))


@pytest.fixture(scope="module")
def nodes(cluster):
    return [cluster.add(2, resources={"fast": 1}, num_gpus=1), cluster.add(2), cluster.add(2)]


@pytest.fixture(scope="module")
def frame():
    """Uneven parts: one has no empty cell, and only the last has the region "west"."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(size=301), "dose": rng.integers(9, size=301) * 1.0})
    frame["region"] = [*rng.choice(["north", "south"], 260), *["west"] * 41]
    frame["weight"] = rng.integers(1, 4, 301)
    frame["cost"] = frame.age + frame.dose + 3 * (frame.region == "west") + rng.normal(size=301)
    frame.loc[[50, 200, 290], "dose"] = np.nan
    return frame


@pytest.fixture(scope="module")
def folder(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for number, rows in enumerate(np.split(np.arange(len(frame)), [7, 7, 190, 260])):
        frame.iloc[rows].to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


def groups(ray):
    return [g for g in ray.util.placement_group_table().values() if g["state"] != "REMOVED"]


@contextmanager
def taken(ray, bundles):
    """Hold these resources. Gives the nodes that they are on, once all of Ray knows."""
    cpus = ray.cluster_resources()["CPU"] - sum(bundle["CPU"] for bundle in bundles)
    group = ray.util.placement_group(bundles)
    wait_for(lambda: group.wait(1) and ray.available_resources().get("CPU", 0) == cpus)
    try:
        yield set(ray.util.placement_group_table(group)["bundles_to_node_id"].values())
    finally:
        ray.util.remove_placement_group(group)


def fit_and_look(sources, look=actor_nodes, **options):
    """The outcome, and what `look` gave during the run."""
    seen = []
    outcome = fit(sources, lambda _: seen.extend([] if seen else [look()]), **options)
    return outcome, seen[0]


@pytest.mark.long
def test_shards_on_a_head_without_cpus_bring_a_warning():
    with pytest.warns(UserWarning, match="every shard is on a head"):
        rsnag.Ridge(backend="ray", workers=1).fit(*regression())


@pytest.mark.long
def test_the_demand_shows_and_is_named_until_the_join_timeout(ray, caplog):
    pending = []
    watcher = threading.Thread(target=lambda: pending.extend(wait_for(lambda: groups(ray))))
    watcher.start()
    options = {"ray_options": {"num_cpus": 3, "memory": 1e9}, "join_timeout": 4}
    awaited = "3 CPU and 1 GB of memory for each of 2 workers"
    with pytest.raises(rsnag.RunError, match=f"Gave up after 4 s.*{awaited}"):
        rsnag.Ridge(backend="ray", workers=2, **options).fit(*regression())
    watcher.join()
    assert caplog.text.count(awaited) == 1
    assert [group["state"] for group in pending] == ["PENDING"]
    assert list(pending[0]["bundles"].values()) == [{"CPU": 3, "memory": 1e9}] * 2


def test_masked_sums_of_a_dataset_give_scikit_learns_model(ray, nodes, frame, folder):
    rows = ray.data.read_parquet(folder, override_num_blocks=2, ray_remote_args=ONE_PROCESS)
    model = rsnag.Ridge(workers=3, missing="mean", secure_aggregation=True)
    model.fit(rows, "cost", sample_weight="weight")
    assert model.report_["secure_aggregation"]
    X = pd.get_dummies(frame[["age", "dose", "region"]]).fillna(frame.dose.mean())
    expected = linear_model.Ridge().fit(X, frame.cost, frame.weight)
    assert list(model.feature_names_in_) == list(X.columns)
    assert model.coef_ == pytest.approx(expected.coef_, abs=1e-7)
    assert not rows.context.execution_options.preserve_order
    rows = ray.data.from_arrow(pyarrow.table(frame))

    def guess(batch):
        return {"age": batch["age"], "guess": model.predict(batch)}

    scored = rows.map_batches(guess, **ONE_PROCESS)
    guesses = scored.to_pandas().set_index("age").guess[frame.age]
    assert guesses.to_numpy() == pytest.approx(expected.predict(X), abs=1e-6)
    model.set_params(workers=1, secure_aggregation=False)
    r2 = expected.score(X, frame.cost, frame.weight)
    assert model.score(rows, "cost", sample_weight="weight") == pytest.approx(r2)


@pytest.mark.long
def test_a_dataset_is_cut_and_cross_validated_as_its_files_are(ray, nodes, folder):
    files = [FileSource(f"shard {k}", folder, (k, 3)) for k in range(3)]
    tables = [pyarrow.parquet.read_table(path) for path in sorted(folder.iterdir())]
    blocks = dataset_sources(ray.data.from_arrow(tables), 3, 1)
    assert [len(source.rows) for source in blocks] == [101, 100, 100]
    options = {"label": "cost", "missing": "mean", "C": (0.01, 1.0), "cv": 3}
    outcome, where = fit_and_look(blocks, backend="ray", **options)
    assert sorted(where) == sorted(nodes)
    expected = fit(files, **options)
    assert np.array_equal(outcome.x, expected.x)
    assert outcome.report["cross_validation"] == expected.report["cross_validation"]


@pytest.mark.long
def test_an_empty_cell_is_named_by_its_row_in_the_whole_dataset(ray, nodes, frame):
    blank = frame[40:].assign(region=frame.region.mask(frame.index == 44, ""))  # as from a CSV file
    rows = ray.data.from_pandas([frame[:40], blank])
    with pytest.raises(rsnag.InputError, match=r"the Dataset, row 45, .*region.* 4 such cells"):
        rsnag.Ridge(workers=1).fit(rows, "cost")


@pytest.mark.long
def test_references_are_shards(ray, nodes, frame):
    X, y = classification(classes=3)
    y = np.array(["a", "b", "c"])[y.astype(int)]
    made = ray.put((sp.csr_array(X[:25]), y[:25]))
    model = rsnag.LogisticRegression().fit([made, (ray.put(X[25:]), ray.put(y[25:]))])
    expected = linear_model.LogisticRegression(tol=1e-12, max_iter=1000).fit(X, y)
    assert model.predict_proba(X) == pytest.approx(expected.predict_proba(X), abs=1e-6)
    assert list(model.classes_) == ["a", "b", "c"]

    table, is_dear = frame[["age", "region"]], (frame.cost > 4).to_numpy()
    model.fit([ray.put(table)], [ray.put(is_dear)], sample_weight=[frame.weight])
    expected.fit(pd.get_dummies(table), is_dear, frame.weight)
    assert np.array_equal(model.predict(table), expected.predict(pd.get_dummies(table)))


@pytest.mark.long
def test_rows_whose_owner_died_are_reported_lost(ray, nodes):
    class Owner:
        def put(self, rows):
            return [ray.put(rows)]

    owner = ray.remote(Owner).remote()
    references = ray.get(owner.put.remote(regression()))
    ray.kill(owner)
    with pytest.raises(rsnag.RunError, match="shard 0: its rows were lost"):
        rsnag.Ridge().fit(references)


def test_mistakes_are_named_before_any_actor_starts(ray, nodes, frame):
    rows, reference = ray.data.from_pandas(frame), ray.put(regression())
    mistakes = {
        "y is the name of a column": lambda: rsnag.Ridge().fit(rows, frame.cost),
        "Leave out ray_address": lambda: rsnag.Ridge(ray_address="127.0.0.1:1").fit(rows, "cost"),
        "has no 'cpus'": lambda: rsnag.Ridge(ray_options={"cpus": 1}).fit(rows, "cost"),
        "does not fit 1 shards": lambda: rsnag.Ridge(workers=2).fit(reference),
        "must be one too": lambda: rsnag.Ridge().fit([reference], frame.cost),
        "class_weight": lambda: rsnag.LogisticRegression(class_weight="balanced").fit(rows, "y"),
        "map_batches": lambda: rsnag.Ridge().fit(*regression()).predict(rows),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(rsnag.InputError, match=message):
            mistake()


def test_a_worker_gets_its_resources_and_as_many_threads_as_cpus(nodes, tmp_path):
    class Witness:
        dimension = 1

        def value_and_gradient(self, x):
            import ray
            import threadpoolctl

            context = ray.get_runtime_context()
            threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
            gpus = os.environ["CUDA_VISIBLE_DEVICES"]
            seen = context.get_node_id(), context.get_assigned_resources(), [*threads], gpus
            (tmp_path / "seen").write_text(json.dumps(seen))
            return (x[0] - 3) ** 2 / 2, x - 3

    options = {"num_cpus": 2, "num_gpus": 1, "memory": 10**8, "resources": {"fast": 0.5}}
    assert rsnag.minimize([Witness()], backend="ray", ray_options=options).x == pytest.approx([3])
    resources = {"CPU": 2, "GPU": 1, "memory": 10**8, "fast": 0.5}
    assert json.loads((tmp_path / "seen").read_text()) == [nodes[0], resources, [2], "0"]


@pytest.mark.long
def test_actors_go_to_the_idle_node(ray, nodes):
    with taken(ray, [{"CPU": 2}] * 2) as busy:
        _, where = fit_and_look(shards(*regression()), backend="ray")
    assert set(where) == set(nodes) - busy


@pytest.mark.long
def test_with_every_cpu_taken_only_a_fit_that_asks_for_one_waits(ray, nodes, frame, caplog):
    rows = ray.data.from_arrow(pyarrow.table(frame.dropna().reset_index(drop=True)))
    model = rsnag.Ridge(workers=1, ray_options={"num_cpus": 1})
    patient = threading.Thread(target=model.fit, args=(rows, "cost"))
    with taken(ray, [{"CPU": 2}] * 3):
        prompt = rsnag.Ridge(workers=1).fit(rows, "cost")
        patient.start()
        wait_for(lambda: "Waiting for Ray to reserve 1 CPU" in caplog.text)
    patient.join()
    assert np.array_equal(model.coef_, prompt.coef_)


@pytest.mark.long
def test_a_fit_in_a_trial_stays_in_the_trials_group(ray, nodes):
    class Trial:
        def run(self, X, y, workers):
            def look(progress):
                actors = ray._private.state.actors().values()
                alive = (a for a in actors if a["State"] == "ALIVE")
                seen.extend(a["Address"]["NodeID"] for a in alive if a["ActorClassName"] == name)
                made.append([g["state"] for g in ray.util.placement_group_table().values()])

            class Squares:
                dimension = X.shape[1]

                def value_and_gradient(self, x):
                    return np.sum((X @ x - y) ** 2) / 2, X.T @ (X @ x - y)

            seen, made, name = [], [], "WorkerActor"
            options = {"backend": "ray", "ray_options": {"num_cpus": 1}, "max_rounds": 2}
            rsnag.minimize([Squares()] * workers, callback=look, **options)
            return set(seen), made[0].count("CREATED")

    group = ray.util.placement_group([{"CPU": 1}] * 2, "STRICT_SPREAD")
    strategy = ray.util.scheduling_strategies.PlacementGroupSchedulingStrategy(group, 0, True)
    trial = ray.remote(Trial).options(num_cpus=1, scheduling_strategy=strategy).remote()
    where, count = ray.get(trial.run.remote(*regression(), 1))
    assert (where, count) == ({ray.util.placement_group_table(group)["bundles_to_node_id"][1]}, 1)
    with pytest.raises(Exception, match="2 CPU in all, and the caller's placement group has 1"):
        ray.get(trial.run.remote(*regression(), 2))
    ray.util.remove_placement_group(group)


def job_environment(ray):
    """What Ray's job manager gives an entrypoint."""
    configuration = {"runtime_env": {}, "metadata": {"job_submission_id": "fit"}}
    return os.environ | {
        "RAY_ADDRESS": ray.get_runtime_context().gcs_address,
        "RAY_JOB_CONFIG_JSON_ENV_VAR": json.dumps(configuration),
    }


@pytest.mark.long
def test_a_job_uses_its_own_cluster_and_says_what_it_waits_for(ray, nodes, folder, spawn):
    options = ["--ray-options", '{"resources": {"fast": 1}}', "--workers", 1]
    options += ["--label", "cost", "--missing", "drop"]
    with taken(ray, [{"CPU": 1, "fast": 1}]), mock.patch.dict(os.environ, job_environment(ray)):
        job = spawn(*RSNAG, "fit", folder, "--backend", "ray", *options)
        wait_for(lambda: job.poll() is not None or "Waiting for Ray to reserve 1 fast" in job.log)
    assert job.finish() == 0, job.log  # a private Ray has nothing "fast"
    assert "Waiting for Ray" in job.log and "RAY_ADDRESS" not in job.log


@pytest.mark.long
def test_the_example_runs_as_a_job(ray, nodes):
    output = subprocess.check_output([sys.executable, EXAMPLE], env=job_environment(ray), text=True)
    assert "dose: 2.0\n" in output
    assert "rows scored: 20000\n" in output


def preferably_on(ray, node):
    return ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node, soft=True)


def lose_a_node(cluster, sources, victim, **options):
    def strike(progress):
        if progress.round >= 5 and victim in cluster:
            assert victim in actor_nodes()
            cluster.kill(victim)

    return fit(sources, strike, backend="ray", worker_timeout=200, **options)


def test_a_node_is_killed_and_the_model_is_the_same(ray, cluster, nodes, tmp_path):
    X, y = classification(rows=3000)
    for number, rows in enumerate(np.split(np.arange(3000), 3)):
        table = pd.DataFrame(X[rows]).add_prefix("x").assign(label=y[rows])
        table.to_parquet(tmp_path / f"part-{number}.parquet", index=False)
    there = {"scheduling_strategy": preferably_on(ray, nodes[2])}
    rows = ray.data.read_parquet(tmp_path, override_num_blocks=3, ray_remote_args=there)
    sources = dataset_sources(rows, 3, 1)  # the node's own shard will have no other copy
    options = {"method": "lbfgs", "tol": 1e-12}
    outcome = lose_a_node(cluster, sources, nodes[2], ray_options={"num_cpus": 0.5}, **options)
    assert len(outcome.report["faults"]) == 1
    files = [FileSource(f"shard {k}", tmp_path, (k, 3)) for k in range(3)]
    assert outcome.x == pytest.approx(fit(files, **options).x, rel=1e-9)


@pytest.mark.long
def test_a_node_is_killed_under_masks(cluster, nodes):
    sources = shards(*classification(), 3)
    options = {"method": "lbfgs", "tol": 1e-12, "secure_aggregation": True}
    outcome = lose_a_node(cluster, sources, nodes[1], **options)
    assert outcome.report["faults"]
    assert outcome.x == pytest.approx(fit(sources, **options).x, rel=1e-9)


@pytest.mark.long
def test_a_block_that_is_made_again_with_other_rows_ends_the_run(ray, cluster, nodes):
    def unseeded():
        return pyarrow.table(list(np.random.default_rng().random((5, 5000))), names=list("abcdy"))

    victim = cluster.add(2)
    block = ray.remote(unseeded).options(scheduling_strategy=preferably_on(ray, victim)).remote()
    ray.wait([block], fetch_local=False)
    sources = [BlockSource("shard 0", range(5000), (0, 1), ((block, range(5000)),))]
    busy = taken(ray, [{"CPU": 1, "fast": 1}])  # which sends the actor to the block's node
    with busy, pytest.raises(rsnag.InputError, match="does not repeat"):
        lose_a_node(cluster, sources, victim, method="gd", tol=0)
