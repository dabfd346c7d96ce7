"""The comparison with another release, for which a copy of this one stands in."""

import csv
import shutil
from pathlib import Path

import pytest

import rsnag
from rsnag.bench import release
from rsnag.bench.harness import Bench
from rsnag_common.errors import InputError, RunError


def compare(against, out):
    release.run(Bench("release", out, quick=True), against)


@pytest.mark.long
def test_the_other_release_is_the_one_that_runs(tmp_path):
    shutil.copytree(Path(rsnag.__file__).parent, tmp_path / "old" / "rsnag")
    with (tmp_path / "old" / "rsnag" / "__init__.py").open("a") as source:
        source.write(
            "import functools\n"
            "from rsnag.estimators import LogisticRegression as kind\n"
            "LogisticRegression = functools.partial(kind, bits=64)\n"
        )
    compare(tmp_path / "old", tmp_path / "out")
    with (tmp_path / "out" / "release-fits.csv").open() as stream:
        (row,) = csv.DictReader(stream)
    assert float(row["bytes, now ÷ then"]) == int(row["bytes now"]) / int(row["bytes then"]) < 0.7
    assert "rs-nag" in (tmp_path / "out" / "release-rounds.csv").read_text("utf-8")


def test_a_folder_without_a_working_release_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no rsnag"):
        compare(tmp_path, tmp_path / "out")
    (tmp_path / "rsnag").mkdir()
    (tmp_path / "rsnag" / "__init__.py").write_text("raise ImportError('no protobuf')")
    with pytest.raises(RunError, match="no protobuf"):
        compare(tmp_path, tmp_path / "out")
