"""Each release's code, taken from git history, and commands run by it or by today's code.

The fixtures `release` and `today` are each an `Installation`. The release is 0.1, unless the test
is marked `each_release` or `only_release("0.2")`. To start a worker of the release:

    coordinator, address = today.serve("--workers", 1, "--out", out)
    worker = release.work(address, shard)
    assert worker.finish() == 0, worker.log
"""

import json
import os
import select
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support import free_address, wait_for

COMMITS = {"0.1": "193326e", "0.2": "1304ffc"}
HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PACKAGE_FOLDERS = (".", "common", "proto", "server", "worker")


def only_release(*versions):
    return pytest.mark.parametrize("release", versions, indirect=True)


each_release = only_release(*COMMITS)


def extract(commit, folder):
    """Write the release's tree to the folder, or skip the test."""
    if not (shutil.which("git") and shutil.which("tar")):
        pytest.skip(f"needs git and tar to take release {commit} from the history")
    git = ["git", "-C", ROOT]
    found = subprocess.run([*git, "cat-file", "-e", f"{commit}^{{commit}}"], capture_output=True)
    if found.returncode:
        pytest.skip(f"no git history holds release {commit}: use a full clone")
    archive = subprocess.run([*git, "archive", commit], capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


class Installation:
    """One tree of code. Commands run side by side, in interpreters that are used again."""

    def __init__(self, tree, scratch, version=None):
        self.version = version
        self.tree = tree.resolve()
        self._scratch = scratch
        self._commands = []  # the latest of each interpreter

    def start(self, *arguments, folder=None, script=None):
        """Start `rsnag ARGUMENTS`, or a Python script with those arguments."""
        handle, log = tempfile.mkstemp(".log", dir=self._scratch)
        os.close(handle)
        order = {
            "script": script and str(script),
            "arguments": list(map(str, arguments)),
            "folder": str(folder or self._scratch),
            "log": log,
        }
        process = self._idle_interpreter()
        print(json.dumps(order), file=process.stdin, flush=True)
        self._commands.append(Command(process, Path(log), self.tree))
        return self._commands[-1]

    def run(self, *arguments, **keywords):
        """The output of a command that must succeed."""
        command = self.start(*arguments, **keywords)
        assert command.finish() == 0, command.log
        return command.log

    def serve(self, *arguments, address=None, **keywords):
        """A coordinator that is listening on loopback, and its address."""
        address = address or free_address()
        command = self.start("serve", "--listen", address, *arguments, **keywords)
        wait_for(lambda: "Listening on" in command.log or command.has_ended())
        assert "Listening on" in command.log, command.log
        return command, address

    def work(self, address, *arguments, **keywords):
        """A worker that dials the coordinator at the address."""
        return self.start("work", "--connect", address, *arguments, **keywords)

    def shell(self, script, folder):
        """A shell, in a session of its own, in which `rsnag` is this tree's."""
        alias = f'rsnag() {{ {shlex.quote(sys.executable)} -P -m rsnag "$@"; }}\n'
        command = ["sh", "-ec", alias + script]
        return subprocess.Popen(
            command, cwd=folder, env=self._environment(), start_new_session=True
        )

    def kill_unfinished(self):
        for command in [each for each in self._commands if each.status is None]:
            self._commands.remove(command)
            command.kill()

    def close(self):
        while self._commands:
            self._commands.pop().kill()

    def _idle_interpreter(self):
        for command in sorted(self._commands, key=lambda each: each.process.pid):
            if command.status is not None:
                self._commands.remove(command)
                return command.process
        command = [sys.executable, "-P", HERE / "interpreter.py"]
        if self.tree != ROOT:
            command.append("--skip-plots")
        pipe = subprocess.PIPE
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, env=self._environment()
        )

    def _environment(self):
        return {
            **os.environ,
            "PYTHONPATH": os.pathsep.join(str(self.tree / name) for name in PACKAGE_FOLDERS),
            "GRPC_VERBOSITY": "NONE",
            "OPENBLAS_NUM_THREADS": "1",
        }


class Command:
    def __init__(self, process, log_path, tree):
        self.process = process
        self.status = None
        self._log_path = log_path
        self._tree = tree

    @property
    def log(self):
        """Standard output and standard error so far."""
        return self._log_path.read_text()

    def has_ended(self, seconds=0):
        return self.status is not None or any(select.select([self.process.stdout], [], [], seconds))

    def finish(self, seconds=120):
        """The exit status, once it is sure that the right tree's code ran, with no traceback."""
        if self.status is None:
            assert self.has_ended(seconds), f"still running:\n{self.log}"
            answer = self.process.stdout.readline()
            assert answer, f"the interpreter died:\n{self.log}"
            self.status, files = json.loads(answer)
            assert files, self.log
            assert [file for file in files if not Path(file).is_relative_to(self._tree)] == []
        assert "Traceback" not in self.log, self.log
        return self.status

    def kill(self):
        with self.process:
            self.process.kill()
