"""What secure aggregation costs: rounds, bytes and CPU time beside the same fit without masks."""

from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from rsnag.bench.harness import (
    GAP,
    Bench,
    Dataset,
    Measurement,
    Row,
    geometric_means,
    measure,
    tracked,
)

_USUAL_SETS = ("duke", "dorothea", "rt_polarity", "flights", "imdb")
_LASSO_C = {"duke": 1.0, "dorothea": 0.5, "rt_polarity": 5.0, "imdb": 0.1}
_SITES = (3, 4, 10, 20, 50)
_GROWTH_SET = "rt_polarity"


def run(bench: Bench) -> None:
    sets, workers = bench.sets(_USUAL_SETS), max(bench.workers, 3)
    bench.say(
        f"The default fit with an intercept, in process, until it finds itself within {GAP:g} of "
        "the optimum. Bytes are the meter's, of all sites, all phases and both directions, with "
        "the exchange of keys. Round trips include set-up, audits and sums that were asked for "
        "again. CPU time is that of the coordinator and all sites, once the data is read, and is "
        "the lesser of two runs."
    )
    with threadpool_limits(1, "blas"):
        rows = [_compare(data, workers) for data in tracked("Fitting", sets, len(sets))]
        bench.table("masks", [*rows, geometric_means(rows)])

        bench.say("The lasso. A dense round is 4 bytes for each coefficient, each way, a site.")
        wide = [data for data in sets if data.name in _LASSO_C] or sets
        lassos = [replace(d, C=bench.reading.C or _LASSO_C.get(d.name, d.C)) for d in wide]
        rows = [_lasso(data, workers) for data in tracked("Lasso", lassos, len(lassos))]
        bench.table("masks-lasso", rows)

        data = next((data for data in sets if data.name == _GROWTH_SET), sets[0])
        bench.say(f"The rows of {data.name}, dealt out to more and more sites.")
        counts = [k for k in _SITES[: 3 if bench.quick else None] if k <= len(data.targets)]
        bench.table(
            "masks-sites", [_growth(data, k) for k in tracked("Sites", counts, len(counts))]
        )


def _pair(data: Dataset, sites: int, runs: int = 2, **model: Any) -> list[Measurement]:
    """The fit without masks and with them, each the quickest of its runs."""
    options = {"loss": data.loss, "C": data.C, "tol": GAP, **model}
    fits = [
        measure(data.sources(sites), secure_aggregation=masked, **options).converged(data.name)
        for _ in range(runs)
        for masked in (False, True)
    ]
    return [min(fits[masked::2], key=lambda fit: fit.cpu_seconds) for masked in (0, 1)]


def _compare(data: Dataset, sites: int) -> Row:
    plain, masked = _pair(data, sites)
    return {
        "data": data.name,
        "rounds": plain.rounds,
        "masked rounds": masked.rounds,
        "kB": plain.bytes / 1e3,
        "masked kB": masked.bytes / 1e3,
        "rounds ÷ unmasked": masked.rounds / plain.rounds,
        "round trips ÷ unmasked": masked.round_trips / plain.round_trips,
        "bytes ÷ unmasked": masked.bytes / plain.bytes,
        "CPU ÷ unmasked": masked.cpu_seconds / plain.cpu_seconds,
        "loss, relative difference": masked.report["loss"] / plain.report["loss"] - 1,
    }


def _lasso(data: Dataset, sites: int) -> Row:
    plain, masked = _pair(data, sites, runs=1, l1_ratio=1.0)
    dense = 2 * 4 * sites * masked.report["parameters"]
    return {
        "data": data.name,
        "C": data.C,
        "rounds": plain.rounds,
        "masked rounds": masked.rounds,
        "in dense rounds": plain.bytes / dense,
        "masked, in dense rounds": masked.bytes / dense,
        "CPU ÷ unmasked": masked.cpu_seconds / plain.cpu_seconds,
    }


def _growth(data: Dataset, sites: int) -> Row:
    plain, masked = _pair(data, sites, runs=1)
    return {
        "sites": sites,
        "rounds": plain.rounds,
        "masked rounds": masked.rounds,
        "kB a site": plain.bytes / sites / 1e3,
        "masked kB a site": masked.bytes / sites / 1e3,
        "CPU s a site": max(plain.site_seconds),
        "masked CPU s a site": max(masked.site_seconds),
        "coordinator's CPU s": plain.cpu_seconds - sum(plain.site_seconds),
        "masked coordinator's CPU s": masked.cpu_seconds - sum(masked.site_seconds),
    }
