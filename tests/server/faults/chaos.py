"""Kills, freezes and partitions, dealt to real processes at any moment. None may change a model.

    python tests/server/faults/chaos.py --seed 1 --faults 1000

Runs take each method in turn: alone, under cross-validation, and as two jobs on standing sites.
With --masks they use secure aggregation, and fail if any mask ever covers two different values.
The seed fixes the data and every fault, though not how the processes are scheduled.
"""

import argparse
import importlib
import itertools
import logging
import multiprocessing
import os
import random
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

os.environ.update(OPENBLAS_NUM_THREADS="1", GRPC_VERBOSITY="NONE", no_grpc_proxy="*")
sys.path.insert(0, str(Path(__file__).parents[2]))

import numpy as np
from chaos_rig import COORDINATOR, RESULT_STEPS, RESULTS, Failed, Fault, Rig
from mask_ledger import recording, reuses
from support import (
    TABLE_METHODS,
    classification,
    coefficients_in,
    fit,
    model,
    named,
    report_in,
    write_shards,
)

from rsnag.backends.local_files import file_sources
from rsnag_common.methods import METHODS
from rsnag_server.membership.cluster import Cluster

SITES = ("north", "south", "west")
MODES = ("alone", "cross-validated", "standing")
KINDS = {"kill": 9, "terminate": 2, "freeze": 4, "partition": 4, "reset": 1}
WORKER_TIMEOUT, CONNECT_TIMEOUT = 6, 12
"""A site is lost after 3 s of silence, and a coordinator after 6 s."""
ROUND_OFF = 1e-9
"""All that a fault may change, as a snapshot does not round quite as the rounds did."""
PRELOADED = (
    *("rsnag.cli.summary", "rsnag.cli.display", "rsnag.security.secrets"),
    *("rsnag.results.pages.report", "rsnag.results.site_copies"),
    *("rsnag_server.transports.grpc", "rsnag_worker.transports.grpc_client"),
)


@dataclass
class Trial:
    title: str
    failure: str = ""
    faults: list[tuple[str, str, str]] = field(default_factory=list)
    """The kind, victim and phase of each that struck."""
    loss_gap: float = 0.0
    coefficient_gap: float = 0.0
    give_ups: int = 0
    stranded: int = 0
    masks: int = 0


def draw_data(dice):
    """With enough rows of each class at each site for a standing site's default policy."""
    classes = dice.choice([2, 2, 3])
    while True:
        X, y = classification(60, 48, classes, density=0.3, seed=dice.randrange(2**32))
        shards = np.split(y.astype(int), len(SITES))
        if min(np.bincount(labels, minlength=classes).min() for labels in shards) >= 3:
            return X, y


def job_options(dice, method, mode, is_masked):
    options = {**named(method), "C": 0.3, "tol": 1e-8, "max_rounds": 100}
    if method in ("adaptive", "rs-nag", "rs-gd"):
        options["rank"] = 12
    if mode == "cross-validated":
        options |= {"C": (0.05, 0.3), "cv": dice.choice([2, "sites"]), "max_rounds": 25}
    if is_masked:
        options |= {"secure_aggregation": True} | ({"cv": 2} if "cv" in options else {})
    return options | {"standardize": dice.random() < 0.3}


def flags(options):
    for name, value in options.items():
        if value is not False:
            yield "--" + name.replace("_", "-")
            if value is not True:
                yield ",".join(map(str, value)) if isinstance(value, tuple) else value


def unfaulted(paths, options):
    """The outcome with no network at all, how many requests it took, and how many set it up."""
    with mock.patch.object(Cluster, "_open", autospec=True, side_effect=Cluster._open) as opened:
        outcome = fit(file_sources(paths, None), **options)
    phases = [call.args[1] for call in opened.call_args_list]
    return outcome, len(phases), phases.index("rounds")


def draw_fault(dice, requests, set_up, longest):
    (kind,) = dice.choices(list(KINDS), list(KINDS.values()))
    moments = [(0, set_up), (set_up + 1, requests), (RESULTS, RESULTS + RESULT_STEPS)]
    moment = dice.randint(*dice.choices(moments, [2, 7, 1])[0])
    groups = [(COORDINATOR,), (dice.choice(SITES),), SITES, (COORDINATOR, *SITES)]
    (victims,) = dice.choices(groups, [8, 10, 1, 1])
    is_long = kind in ("freeze", "partition") and dice.random() < 0.3
    seconds = dice.uniform(3, longest) if is_long else dice.uniform(0, 0.3)
    return Fault(moment, 0 if moment >= RESULTS else dice.randrange(8), kind, victims, seconds)


def compare(trial, out, expected):
    report, fitted = report_in(out), model(expected)
    wanted = np.append(fitted.coef, fitted.intercept)
    loss_gap = abs(report["loss"] / expected.report["loss"] - 1)
    gap = np.abs(coefficients_in(out) - wanted).max() / np.abs(wanted).max()
    trial.loss_gap = max(trial.loss_gap, loss_gap)
    trial.coefficient_gap = max(trial.coefficient_gap, gap)
    if not (loss_gap <= ROUND_OFF and gap <= ROUND_OFF):
        raise Failed(f"the loss is off by {loss_gap:.1e}, and the coefficients by {gap:.1e}")
    for key in "status", "rounds":
        if report[key] != expected.report[key]:
            raise Failed(f"it has {key} {report[key]}, not {expected.report[key]}")
    if search := expected.report.get("cross_validation"):
        curves = report["cross_validation"]["loss"], search["loss"]
        if not np.allclose(*curves, rtol=ROUND_OFF, atol=0):
            raise Failed(f"the held-out losses are {curves[0]}, not {curves[1]}")
    results = {"model.npz", "coefficients.csv", "history.csv", "report.json", "report.html"}
    if (found := {path.name for path in out.iterdir()}) != results | {"checkpoint-final.npz"}:
        raise Failed(f"its folder holds {sorted(found)}")


def check_copies(folder, out):
    for site in SITES:
        copies = [coefficients_in(path.parent) for path in (folder / site).glob("*/model.npz")]
        if not any(np.array_equal(copy, coefficients_in(out)) for copy in copies):
            raise Failed(f"{site} has no copy of the model")


def play(number, settings):
    """One run, which depends on nothing but its number and the settings."""
    dice, methods = (
        random.Random(f"{settings.seed} {number}"),
        settings.method
        or [m for m in TABLE_METHODS if METHODS[m].takes_masks or not settings.masks],
    )
    turn, place = divmod(number, len(methods))
    method, mode = methods[(settings.seed + place) % len(methods)], MODES[(turn + place) % 3]
    trial, is_standing = Trial(f"run {number}, {method}, {mode}"), mode == "standing"
    folder = Path(tempfile.mkdtemp(prefix=f"rsnag-chaos-{number}-"))
    paths = write_shards(folder, *draw_data(dice), len(SITES))
    sites = {name: [path, "--name", name] for name, path in zip(SITES, paths, strict=True)}
    for name, arguments in sites.items():
        arguments += ["--connect-timeout", CONNECT_TIMEOUT]
        arguments += ["--stay", "--out", folder / name] * is_standing
    jobs = [method, dice.choice(methods)] if is_standing else [method]
    with recording(folder / "masks"), closing(Rig(folder, sites)) as rig:
        try:
            for index, each in enumerate(jobs):
                options, out = job_options(dice, each, mode, settings.masks), folder / f"job{index}"
                expected, requests, set_up = unfaulted(paths, options)
                count = len(range(index, settings.per_run, len(jobs)))
                faults = [
                    draw_fault(dice, requests, set_up, settings.longest) for _ in range(count)
                ]
                options |= dice.choice([{"workers": len(SITES)}, {"sites": SITES}])
                options |= {"checkpoint_every": dice.choice([0, 0.1, 3]), "resume": True}
                options |= {"worker_timeout": WORKER_TIMEOUT, "out": out}
                (folder / f"job{index}.txt").write_text(" ".join(map(str, flags(options))))
                before = len(rig.struck)
                try:
                    rig.serve(flags(options), faults, 120 + settings.longest * count)
                finally:
                    trial.faults += [describe(*hit, set_up) for hit in rig.struck[before:]]
                compare(trial, out, expected)
                if is_standing:
                    check_copies(folder, out)
            trial.masks, reused = reuses(folder / "masks")
            if reused or (settings.masks and not trial.masks):
                raise Failed(f"{reused} of {trial.masks} masks covered two different values")
            trial.stranded = 0 if is_standing else len(rig.stranded(3))
        except Failed as failure:
            trial.failure = f"{failure} (logs in {folder})"
        trial.give_ups = rig.give_ups
    if not trial.failure:
        shutil.rmtree(folder)
    return trial


def describe(fault, moment, set_up):
    victim = "one site" if fault.victims[0] in SITES else "coordinator"
    phase = "set-up" if moment <= set_up else "rounds" if moment < RESULTS else "results"
    return fault.kind, victim if len(fault.victims) == 1 else "several at once", phase


def campaign(settings):
    """Play runs, several at a time, until enough faults have struck."""
    numbers, running, struck = itertools.count(settings.first), set(), 0
    with ProcessPoolExecutor(settings.jobs, multiprocessing.get_context("fork")) as pool:
        while running or struck < settings.faults:
            promised = struck + len(running) * settings.per_run
            if promised < settings.faults and len(running) < settings.jobs:
                running.add(pool.submit(play, next(numbers), settings))
                continue
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for trial in (future.result() for future in done):
                struck += len(trial.faults) or settings.per_run * bool(trial.failure)
                yield trial


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--faults", type=int, default=100, help="at least this many in all (100)")
    add("--per-run", type=int, default=20, help="faults planned for each run (20)")
    add("--jobs", type=int, default=4, help="runs at a time (4)")
    add("--longest", type=float, default=10, help="the longest outage, in seconds (10)")
    add("--method", action="append", choices=list(TABLE_METHODS), help="repeatable (all)")
    add("--masks", action="store_true", help="use secure aggregation, and record every mask")
    add("--first", type=int, default=0, help="the number of the first run, to play one again")
    settings = parser.parse_args()
    if min(settings.faults, settings.per_run, settings.jobs) < 1:
        parser.error("--faults, --per-run and --jobs must be at least 1")
    logging.getLogger("rsnag").setLevel(logging.ERROR)
    for name in PRELOADED:  # gRPC may be imported before a fork, but not used
        importlib.import_module(name)
    trials = []
    for trial in campaign(settings):
        trials.append(trial)
        outcome = f"FAILED: {trial.failure}" if trial.failure else "finished"
        print(f"{trial.title}: {len(trial.faults)} faults, {outcome}", flush=True)
    summarise(trials)
    return any(trial.failure for trial in trials)


def summarise(trials):
    faults = [fault for trial in trials for fault in trial.faults]
    finished = sum(not trial.failure for trial in trials)
    print(f"\n{len(faults)} faults. {finished} of {len(trials)} runs finished unaided.")
    for column in zip(*faults, strict=True):
        print("  " + ", ".join(f"{name} {count}" for name, count in Counter(column).most_common()))
    print(
        f"Worst relative gap to the unfaulted model: {max(v.loss_gap for v in trials):.1e} in "
        f"the loss, {max(v.coefficient_gap for v in trials):.1e} in the coefficients.\n"
        f"Masks recorded, each over one value: {sum(v.masks for v in trials)}.\n"
        f"Restarts after an outage outlasted a timeout: {sum(v.give_ups for v in trials)}. "
        f"Sites that missed the word that the run was over: {sum(v.stranded for v in trials)}."
    )


if __name__ == "__main__":
    sys.exit(main())
