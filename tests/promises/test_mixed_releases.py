"""Sites upgrade at different times, so either end of a link may be the release."""

import signal

import pytest
from promises.jobs import (
    JOBS,
    METHODS,
    TOLERANCE,
    assert_same_optimum,
    each_job,
    finish,
    recovery_bytes,
    run_across,
)
from promises.release import each_release
from support import classification, coefficients_in, free_address, report_in, wait_for, write_shards


@each_job()
@pytest.mark.parametrize(
    "ends", ["today:release,release", "today:release,today", "release:today,today"]
)
def test_a_coordinator_and_workers_reach_the_releases_model(
    ends, name, release, today, data, released_run, tmp_path
):
    expected, installed = released_run(name), {"release": release, "today": today}
    coordinator, *workers = (installed[end] for end in ends.replace(":", ",").split(","))
    run_across(coordinator, workers, JOBS[name], data, tmp_path)
    assert_same_optimum(tmp_path, expected)
    # Repairing a replica, or falling back on L-BFGS, would hide that the two ends disagree.
    assert recovery_bytes(tmp_path) == 0
    assert len(report_in(tmp_path)["fallbacks"]) <= len(report_in(expected)["fallbacks"])
    if name in METHODS:
        assert report_in(tmp_path)["method"] == name


@each_job([*METHODS, "lasso"])
def test_workers_of_the_release_take_up_a_run_that_today_began(
    name, release, today, data, released_run, tmp_path
):
    job = JOBS[name]
    begin = ["--max-rounds", 6, "--backend", "inprocess", "--out", tmp_path]
    today.run("fit", *job.files, *job.options, *TOLERANCE, *begin, folder=data)
    assert report_in(tmp_path)["status"] == "max_rounds"
    log = run_across(today, [release, release], job, data, tmp_path, "--resume")
    assert recovery_bytes(tmp_path) > 0
    assert "warning" not in log
    assert_same_optimum(tmp_path, released_run(name))


@pytest.mark.parametrize(
    ("first", "number"),
    [("today", signal.SIGTERM), ("today", signal.SIGKILL), ("release", signal.SIGTERM)],
    ids=["stopped", "killed", "upgraded"],
)
def test_waiting_workers_of_the_release_rejoin_a_resumed_coordinator(
    first, number, release, today, data, released_run, tmp_path
):
    job = JOBS["rs-gd"]
    options = ["--workers", 2, *job.options, "--out", tmp_path]
    starter = today if first == "today" else release
    coordinator, address = starter.serve(*options, "--tol", 0)
    workers = [release.work(address, *site, folder=data) for site in job.sites]
    wait_for((tmp_path / "checkpoint.npz").exists)
    coordinator.process.send_signal(number)
    if number == signal.SIGKILL:
        coordinator.process.wait()
    else:
        assert coordinator.finish() == 128 + number, coordinator.log
    resumed, _ = today.serve(*options, *TOLERANCE, "--resume", address=address)
    finish([resumed, *workers])
    assert resumed.log.count("is back") >= 2
    assert_same_optimum(tmp_path, released_run("rs-gd"))


@each_release
def test_a_worker_of_the_release_replaces_a_lost_one_by_replay(release, today, tmp_path):
    features, out = 5000, tmp_path / "out"
    files = write_shards(tmp_path, *classification(40, features, density=0.01), 2)
    options = ["--method", "rs-nag", "--sketch", "coordinate", "--rank", 2, "--tol", 0]
    options += ["--max-rounds", 800]
    coordinator, address = today.serve("--workers", 2, *options, "--out", out)
    staying, lost = release.work(address, files[0]), today.work(address, files[1])
    wait_for((out / "checkpoint.npz").exists)
    lost.process.kill()
    finish([coordinator, staying, release.work(address, files[1])])
    assert 0 < recovery_bytes(out) < 8 * features  # less than any snapshot
    release.run("fit", *files, *options, "--backend", "inprocess", "--out", tmp_path / "alone")
    assert coefficients_in(out) == pytest.approx(coefficients_in(tmp_path / "alone"), abs=1e-9)


@each_release
def test_the_releases_secrets_and_a_sites_own_flags_still_work(
    release, today, data, released_run, tmp_path
):
    def secrets(holder):
        files = {"token-file": "token", "tls-ca": "ca.pem", "tls-cert": "cert.pem"}
        files["tls-key"] = "key.pem"
        return [f"--{flag}={tmp_path / 'certs' / holder / file}" for flag, file in files.items()]

    release.run("certs", "--workers", 2, "--out", tmp_path / "certs")
    options = ["--missing", "mean", "--standardize", *TOLERANCE, "--out", tmp_path / "out"]
    coordinator, address = today.serve("--workers", 2, *options, *secrets("coordinator"))
    assert "SERVING" in release.run("health", "--connect", address, *secrets("worker-1"))
    name, own = "text-and-missing-mean", ["--label", "outcome", "--drop", "id"]
    workers = [
        release.work(address, file, *own, "--name", f"w{k}", *secrets(f"worker-{k}"), folder=data)
        for k, file in enumerate(JOBS[name].files, 1)
    ]
    finish([coordinator, *workers])
    assert list(report_in(tmp_path / "out")["communication"]["by_worker"]) == ["w1", "w2"]
    assert_same_optimum(tmp_path / "out", released_run(name))


@pytest.mark.parametrize(
    "flags",
    [
        *("--l1-ratio 1", "--loss poisson", "--method newton", "--standard-errors", "--C 0.1,1"),
        *("--weights age", "--unpenalised age", "--categorical age", "--na none"),
    ],
)
def test_a_job_that_the_release_would_misread_names_the_release_it_needs(
    flags, release, today, data, tmp_path
):
    options = ["--workers", 1, "--join-timeout", 60, *flags.split(), "--out", tmp_path]
    coordinator, address = today.serve(*options)
    worker = release.work(address, *JOBS["missing-drop"].sites[0], folder=data)
    assert worker.finish() == 2
    assert "needs release 0.2.0" in worker.log
    coordinator.process.kill()
    assert not (tmp_path / "model.npz").exists()


@each_release
def test_describe_names_the_release_that_it_needs(release, today, data):
    address = free_address()
    coordinator = today.start("describe", "--workers", 1, "--listen", address)
    worker = release.work(address, *JOBS["missing-drop"].sites[0], folder=data)
    assert worker.finish() == 2
    assert "describe needs release 0.3.0" in worker.log
    coordinator.process.kill()


@each_release
def test_masks_name_the_release_that_they_need(release, today, data, tmp_path):
    options = ["--workers", 3, "--secure-aggregation", "--out", tmp_path]
    coordinator, address = today.serve(*options)
    worker = release.work(address, *JOBS["missing-drop"].sites[0], folder=data)
    assert worker.finish() == 2
    assert "--secure-aggregation needs release 0.3.0" in worker.log
    coordinator.process.kill()
