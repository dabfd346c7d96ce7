"""What users install must work away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import classification, report_in, write_libsvm

ROOT = Path(__file__).parents[3]


def run(*command, **keywords):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built_wheel(folder):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("origin", [built_wheel, git_url])
def test_an_install_runs_a_fit_without_the_checkout_or_the_extras(origin, tmp_path):
    home = tmp_path / "venv"
    python = home / "bin" / "python"
    run(sys.executable, "-m", "venv", "--without-pip", home)
    # Borrow the dependencies, but neither the editable install's hooks nor torch and Ray.
    (borrowed := tmp_path / "borrowed").mkdir()
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if package.suffix != ".pth" and not package.name.startswith(("torch", "ray", "rsnag")):
            (borrowed / package.name).symlink_to(package)
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(str(borrowed))
    clean = {"cwd": tmp_path, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}
    install = ["pip", "install", "--no-deps", "--no-index", "--no-build-isolation"]
    run(python, "-m", *install, origin(tmp_path), **clean)

    where = run(python, "-c", "import rsnag_worker; print(rsnag_worker.__file__)", **clean)
    assert where.startswith(str(home))
    data = write_libsvm(tmp_path / "data.svm", *classification())
    run(home / "bin" / "rsnag", "fit", data, "--workers", 2, **clean)
    assert report_in(tmp_path / "rsnag-out")["status"] == "converged"
