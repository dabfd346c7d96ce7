"""Every kind of job that the releases could do, on small data."""

import shutil
from typing import NamedTuple

import numpy as np
import pytest
from promises.release import HERE
from support import classification, coefficients_in, regression, report_in, write_shards

METHODS = ("adaptive", "rs-nag", "rs-gd", "nag", "gd", "lbfgs", "topk", "diana")
TOLERANCE = ("--tol", "1e-12")


class Job(NamedTuple):
    data: str
    flags: str

    @property
    def options(self):
        return self.flags.split()

    @property
    def sites(self):
        """The arguments of each site's `rsnag work`, within the folder of `write_data`."""
        if self.data in OBJECTIVES:
            return [["--objective", f"clinic:{name}"] for name in OBJECTIVES[self.data]]
        suffix = "csv" if self.data in ("table", "visits") else "svm"
        return [[f"{self.data}/site{k}.{suffix}"] for k in range(2)]

    @property
    def files(self):
        return [path for (path,) in self.sites]


OBJECTIVES = {"plain": ("objective", "second"), "equipped": ("equipped", "second")}
TABLE = "--label outcome --drop id"

# Between them, the jobs named after a method use every sketch too.
FIRST_JOBS = {
    "adaptive": Job("wide", "--method adaptive --rank 100 --C 0.3"),
    "rs-nag": Job("binary", "--method rs-nag --sketch haar --rank 3 --C 0.05"),
    "rs-gd": Job("binary", "--method rs-gd --sketch coordinate --rank 4 --C 0.02"),
    "nag": Job("binary", "--method nag --bits 32 --C 0.05"),
    "gd": Job("binary", "--method gd --C 0.05"),
    "lbfgs": Job("binary", "--method lbfgs --bits 4"),
    "topk": Job("binary", "--method topk --rank 3 --C 0.02"),
    "diana": Job("binary", "--method diana --rank 3 --C 0.02"),
    "softmax": Job("classes", "--loss softmax --method adaptive --bits 8 --rank 6 --C 0.1"),
    "squared": Job("numbers", "--loss squared --method adaptive --standardize --l2 0.1"),
    "no-penalty": Job("numbers", "--l2 0 --no-intercept --link 2mbit,20ms"),
    "ill-conditioned": Job("unscaled", "--method lbfgs --bits 8"),
    "exact-constants": Job(
        "numbers", "--method rs-nag --sketch gaussian --rank 4 --constants exact --l2 1 --seed 7"
    ),
    "text-and-missing-mean": Job("table", f"{TABLE} --missing mean --standardize"),
    "missing-drop": Job("table", f"{TABLE} --drop dose --missing drop --method lbfgs"),
    "own-objective": Job("plain", "--l2 0.01"),
    "own-derivatives": Job("equipped", "--method rs-nag --sketch sign --rank 3 --l2 0.5"),
}
VISITS = "--label visits --loss poisson --exposure years --drop doctor"
JOBS_SINCE_0_2 = {
    "standard-errors": Job("table", f"{TABLE} --missing mean --standard-errors"),
    "newton": Job("classes", "--loss softmax --method newton --C 0.5"),
    "lasso": Job("wide", "--l1-ratio 1 --C 2"),
    "elastic-net-search": Job("numbers", "--l1-ratio 0.5 --l2 0.01,0.1,1 --cv 3"),
    "search-by-site": Job("table", f"{TABLE} --missing mean --C 0.1,1 --cv sites --method lbfgs"),
    "rates": Job("visits", f"{VISITS} --weights share --categorical clinic --unpenalised age"),
    "grouped-folds": Job(
        "visits",
        "--label visits --loss squared --groups doctor --cv 2 --C 0.1,1 --na 99 --missing drop",
    ),
}
JOBS = FIRST_JOBS | JOBS_SINCE_0_2


def each_job(names=JOBS):
    """Marks a test for these jobs, under each release. Of the first jobs, 0.2 repeats a few."""
    repeated = ("adaptive", "lbfgs", "rs-nag", "softmax", "own-objective")
    cases = [("0.1", name) for name in names if name in FIRST_JOBS]
    cases += [("0.2", name) for name in names if name in JOBS_SINCE_0_2 or name in repeated]
    return pytest.mark.parametrize(("release", "name"), cases, indirect=["release"])


def write_data(folder):
    X, y = classification(60, 6)
    sets = {
        "binary": (X, y),
        "unscaled": (X * np.logspace(-1, 3, 6), y),  # enough for L-BFGS to ask for the diagonal
        "wide": classification(40, 300, density=0.04),
        "classes": classification(60, 4, classes=3),
        "numbers": regression(60, 6),
    }
    for name, (rows, labels) in sets.items():
        (folder / name).mkdir()
        write_shards(folder / name, rows, labels, 2)
    wards = [("east", "west", "north")[k % (2 if k < 25 else 3)] for k in range(len(y))]
    lines = [
        f"p{k},{'' if k % 11 == 3 else 50 + 9 * age},{dose},{wards[k]},{'ill' if y[k] else 'well'}"
        for k, (age, dose) in enumerate(X[:, :2])
    ]
    write_table(folder / "table", "id,age,dose,ward,outcome", lines)
    lines = [
        f"{age if k else 99},{dose},{k % 3},{k % 7},{1 + k % 4},{1 + k % 2},{abs(2 + age):.0f}"
        for k, (age, dose) in enumerate(X[:, :2])
    ]
    write_table(folder / "visits", "age,dose,clinic,doctor,years,share,visits", lines)
    shutil.copy(HERE / "clinic.py", folder)
    return folder


def write_table(folder, header, lines):
    folder.mkdir()
    for k, part in enumerate((lines[:25], lines[25:])):
        (folder / f"site{k}.csv").write_text("\n".join([header, *part, ""]))


def run_across(coordinator, workers, job, data, out, *options):
    """Run the job with one installation's coordinator, and a worker of each of the others."""
    arguments = ["--workers", len(workers), *job.options, *TOLERANCE, "--out", out, *options]
    serving, address = coordinator.serve(*arguments)
    pairs = zip(workers, job.sites, strict=True)
    finish([serving, *(each.work(address, *site, folder=data) for each, site in pairs)])
    return serving.log


def finish(commands):
    """All must succeed. Whichever fails first is reported, since the rest would wait for it."""
    left = list(commands)
    while left:
        for command in [each for each in left if each.has_ended(0.01)]:
            assert command.finish() == 0, "\n".join(each.log for each in commands)
            left.remove(command)


def assert_same_optimum(found, expected):
    assert report_in(found)["status"] == "converged"
    assert report_in(found)["loss"] == pytest.approx(report_in(expected)["loss"], rel=1e-9)
    assert coefficients_in(found) == pytest.approx(coefficients_in(expected), abs=1e-4)


def recovery_bytes(folder):
    return report_in(folder)["communication"]["by_phase"]["recovery"]["bytes_down"]
