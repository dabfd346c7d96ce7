"""What can be simulated of Windows. None of this is a run on Windows itself."""

import errno
import os
import runpy
import subprocess
import sys
from types import SimpleNamespace

import pytest
import typer
from support import RSNAG

from rsnag.cli import app, operations
from rsnag.results import lock
from rsnag_common.errors import InputError

HELP = """
import sys, typer
from rsnag.cli import app, main

def words(command):
    yield ["--help"]
    for name, inner in getattr(command, "commands", {}).items():
        yield from ([name, *rest] for rest in words(inner))

for sys.argv[1:] in list(words(typer.main.get_command(app))):
    try:
        main()
    except SystemExit as stop:
        assert not stop.code
"""


def in_cp1252(*command, folder=None):
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_help_page_prints_in_cp1252():
    pages = in_cp1252(sys.executable, "-c", HELP).decode("cp1252")
    assert all(f"Usage: rsnag {name}" in pages for name in typer.main.get_command(app).commands)


def test_commands_print_in_cp1252_and_predictions_keep_every_letter(tmp_path):
    rows = [f"{k % 7},{k % 3 + k / 50},{['да', 'nie'][k % 2]}" for k in range(40)]
    (tmp_path / "Łódź.csv").write_text("\n".join(["a,β,y", *rows]), encoding="utf-8")

    def rsnag(line):
        return in_cp1252(*RSNAG, *line.split(), folder=tmp_path)

    assert b"mu" in rsnag("plan Łódź.csv --label y")
    assert rb"\u0141" in rsnag("fit Łódź.csv --label y --backend inprocess --workers 1 --out Ł")
    assert "да" in rsnag("predict Ł/model.npz Łódź.csv").decode("utf-8")
    rsnag("split Łódź.csv --workers 2 --out Ж")
    assert b"Omega" in rsnag("certs --out Ω")


def test_certs_prints_commands_for_the_windows_shells(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(operations, "sys", SimpleNamespace(platform="win32"))
    operations.certs(["hub.test"], 1, tmp_path / "My Files")
    (line,) = [each for each in capsys.readouterr().out.splitlines() if "rsnag work" in each]
    assert line.endswith(f'--tls-key "{tmp_path}/My Files/worker-1/key.pem"')
    assert "--connect hub.test:7070 --token-file" in line and "'" not in line


@pytest.mark.skipif(sys.platform == "win32", reason="stands in for msvcrt")
def test_the_folder_is_locked_with_msvcrt(tmp_path, monkeypatch):
    import fcntl

    def locking(handle, mode, size):
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(errno.EACCES, "Permission denied") from None

    monkeypatch.setattr(os, "O_TEMPORARY", 0, raising=False)
    with monkeypatch.context() as windows:
        windows.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
        windows.setattr(sys, "platform", "win32")
        locked = runpy.run_path(lock.__file__)["locked"]
    with locked(tmp_path), pytest.raises(InputError, match="Another run"), locked(tmp_path):
        pass
    with locked(tmp_path):
        assert (tmp_path / ".lock").exists()


def test_a_child_leaves_standard_input_free_while_it_watches_its_parent():
    import rsnag

    class ReadsStandardInput:
        dimension, smoothness = 1, rsnag.Smoothness(2.0)

        def value_and_gradient(self, x):
            assert os.path.samestat(os.fstat(0), os.stat(os.devnull))  # noqa: PTH116
            return (x - 1) @ (x - 1), 2 * (x - 1)

    result = rsnag.minimize([ReadsStandardInput()], backend="grpc", method="gd", max_rounds=5)
    assert result.x == pytest.approx([1])
