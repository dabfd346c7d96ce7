"""The meter against a count that owes nothing to rsnag: a private loopback device's."""

import shutil
import subprocess

import pytest
from support import RSNAG, classification, report_in, write_libsvm


def test_the_kernel_counts_the_metered_bytes_plus_headers(tmp_path):
    isolate = ["unshare", "--net", "--map-root-user"]
    if not shutil.which("ip") or subprocess.run([*isolate, "true"], check=False).returncode:
        pytest.skip("needs iproute2 and the right to make a network namespace")
    data = write_libsvm(tmp_path / "wide.svm", *classification(20, 3000))
    flags = "--workers 2 --method rs-nag --sketch sign --rank 1000 --max-rounds 150"
    script = 'ip link set lo up && "$@" >&2 && grep lo: /proc/net/dev'
    command = [*isolate, "sh", "-c", script, "sh", *RSNAG, "fit", data, *flags.split()]
    done = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True, check=True)
    counted = int(done.stdout.split(":")[1].split()[0])
    traffic = report_in(tmp_path)["communication"]
    metered = traffic["bytes_up"] + traffic["bytes_down"]
    assert metered > 150 * 2 * 2 * 8000
    assert metered < counted < 1.04 * metered
