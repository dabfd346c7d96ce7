"""Every kind of job that the release could do, on small data."""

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
        suffix = "csv" if self.data == "table" else "svm"
        return [[f"{self.data}/site{k}.{suffix}"] for k in range(2)]

    @property
    def files(self):
        return [path for (path,) in self.sites]


OBJECTIVES = {"plain": ("objective", "second"), "equipped": ("equipped", "second")}
TABLE = "--label outcome --drop id"

# Between them, the jobs named after a method use every sketch too.
JOBS = {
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
    (folder / "table").mkdir()
    for k, part in enumerate((lines[:25], lines[25:])):
        text = "\n".join(["id,age,dose,ward,outcome", *part, ""])
        (folder / "table" / f"site{k}.csv").write_text(text)
    shutil.copy(HERE / "clinic.py", folder)
    return folder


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
