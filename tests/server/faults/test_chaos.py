"""A short turn of the chaos command: each method once, and each kind of run."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import TABLE_METHODS

CHAOS = Path(__file__).with_name("chaos.py")


def play(tmp_path, faults, flags=""):
    settings = f"--seed 0 --faults {faults} --per-run 6 --jobs 5 --longest 4 {flags}"
    with subprocess.Popen(
        [sys.executable, CHAOS, *settings.split()],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        start_new_session=True,
    ) as chaos:
        try:
            output, _ = chaos.communicate(timeout=280)
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(chaos.pid, signal.SIGKILL)
            raise
    assert chaos.returncode == 0, output
    assert int(re.search(r"^(\d+) faults", output, re.MULTILINE)[1]) >= faults
    return output


@pytest.mark.long
def test_every_method_ends_at_its_unfaulted_model(tmp_path):
    output = play(tmp_path, 6 * len(TABLE_METHODS))
    for name in (*TABLE_METHODS, "alone", "cross-validated", "standing"):
        assert f", {name}" in output


def test_under_masks_too_and_no_mask_covers_two_values(tmp_path):
    methods = "rs-nag", "adaptive", "lbfgs", "newton", "working-set"
    output = play(tmp_path, 6 * len(methods), "--masks --method " + " --method ".join(methods))
    assert int(re.search(r"each over one value: (\d+)", output)[1]) > 500
    for name in (*methods, "alone", "cross-validated", "standing"):
        assert f", {name}" in output
