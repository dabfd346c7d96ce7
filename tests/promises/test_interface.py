"""Every command, flag, Python name, keyword and metric of the release still exists."""

import http.client
import json
import re
import signal

import pytest
from prometheus_client.parser import text_string_to_metric_families
from promises.clinic import LeastSquares
from promises.jobs import JOBS
from promises.release import HERE, each_release
from support import free_address, report_in, wait_for

import rsnag


def flags_of(installation, command):
    """The flags that --help lists, each with whether it takes a value, and the subcommands."""
    listing, _, commands = installation.run(*command, "--help").partition("\nCommands:")
    flags = set()
    for spelling in re.findall(r"(?m)^  (-\S+(?: \S+)*)", listing.partition("\nOptions:")[2]):
        words = spelling.replace(",", " ").replace(" / ", " ").split()
        names = [word for word in words if word.startswith("-")]
        flags |= {(name, len(words) > len(names)) for name in names}
    return flags, re.findall(r"(?m)^  (\w[\w-]*)", commands)


@each_release
def test_every_command_keeps_its_flags(release, today):
    commands, count = [()], 0
    for command in commands:
        flags, subcommands = flags_of(release, command)
        assert flags - flags_of(today, command)[0] == set(), command
        commands += [(*command, name) for name in subcommands]
        count += len(flags)
    assert len(commands) == {"0.1": 15, "0.2": 20}[release.version]
    assert count > 200


@each_release
def test_every_python_name_keeps_its_parameters(release, today, tmp_path):
    script = HERE / "scripts" / "describe_interface.py"
    release.run(tmp_path / "then", script=script)
    today.run(tmp_path / "now", script=script)
    then, now = (json.loads((tmp_path / name).read_text()) for name in ("then", "now"))
    assert {"minimize", "Ridge.load", "Progress.loss"} <= then.keys() <= now.keys()
    for name, old in then.items():
        positional = [each for each in old if each[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert [each for each in old if each not in now[name]] == [], name
        for added, kind, default in (each for each in now[name] if each not in old):
            assert default is not None or kind.startswith("VAR"), f"{name} now needs {added}"


def test_minimize_keeps_the_options_that_its_signature_does_not_list(tmp_path):
    sites, seen = [LeastSquares(0), LeastSquares(1)], []
    options = {
        **{"method": "rs-nag", "sketch": "sign", "rank": 2, "bits": 32, "constants": "bound"},
        **{"seed": 3, "tol": 1e-9, "target_loss": -1.0, "link": "2mbit,20ms", "out": tmp_path},
        **{"worker_timeout": 30, "join_timeout": 30, "checkpoint_every": 1},
        **{"backend": "inprocess", "simulate_link": False, "ray_address": None},
    }
    begun = rsnag.minimize(sites, [1.0] * 5, C=0.1, max_rounds=5, overwrite=True, **options)
    assert (begun.status, begun.rounds) == ("max_rounds", 5)
    ended = rsnag.minimize(sites, C=0.1, resume=True, callback=seen.append, **options)
    assert ended.status == "converged"
    assert seen[0].round >= 5
    assert ended.x == pytest.approx(rsnag.minimize(sites, l2=1 / 7, tol=1e-12).x, abs=1e-3)


def series_of(installation, data, out):
    """Each series that a running coordinator offers: its name, type and labels."""

    def scrape():
        connection = http.client.HTTPConnection(metrics, timeout=30)
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
        connection.close()
        return {
            (sample.name, family.type, *sorted(sample.labels.items()))
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }

    job, metrics = JOBS["rs-gd"], free_address()
    options = [*job.options, "--tol", 0, "--backend", "inprocess", "--metrics", metrics]
    running = installation.start("fit", *job.files, *options, "--out", out, folder=data)
    wait_for((out / "checkpoint.npz").exists)
    wait_for(lambda: ("rsnag_loss", "gauge") in scrape(), 20)
    series = scrape()
    running.process.send_signal(signal.SIGINT)
    assert running.finish() == 130, running.log
    assert report_in(out)["status"] == "interrupted"
    return series


@each_release
def test_every_metric_keeps_its_name_type_and_labels(release, today, data, tmp_path):
    then = series_of(release, data, tmp_path / "then")
    assert len(then) >= 12
    assert then <= series_of(today, data, tmp_path / "now")
