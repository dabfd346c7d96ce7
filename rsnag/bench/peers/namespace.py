"""Running a contestant where it can reach nothing, and nothing else adds to the kernel's counts.

This module is also the program that starts inside the namespace. A contestant is a module of this
package with a function `measure(shards, link)`, which yields a PeerResult for each problem.
"""

import contextlib
import importlib
import json
import os
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Generator, Sequence
from dataclasses import asdict
from pathlib import Path

from rsnag.bench.peers.shards import PeerResult, ShardFolder
from rsnag_common.errors import RunError

_MARK = "measurement "
"""Sets results apart from whatever else a contestant prints."""
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def check() -> None:
    """Raises RunError unless a namespace can be had."""
    try:
        done = subprocess.run(_command(), capture_output=True, text=True, errors="replace")
        if not done.returncode:
            return
        cause = done.stderr.strip().rpartition("\n")[2]
    except OSError as error:
        cause = f"unshare: {error.strerror}"
    raise RunError(
        f"Cannot make a network namespace that has loopback alone ({cause}), so nothing was run. "
        "This benchmark needs Linux, the `unshare` program of util-linux, and either root or "
        "permission to make user namespaces."
    )


def run(
    module: str, shards: Sequence[ShardFolder], link: str, log: Path
) -> Generator[PeerResult, None, None]:
    """One contestant's measurements as they come. What else it says is added to the log."""
    command = _command(module, link, *(str(each.folder) for each in shards))
    with (
        log.open("a") as errors,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            cwd=shards[0].folder,
            env={**os.environ, **_ONE_THREAD, "TMPDIR": str(shards[0].folder)},
            start_new_session=True,
            text=True,
            errors="replace",
        ) as child,
    ):
        assert child.stdout is not None
        try:
            for _ in shards:
                line = next((line for line in child.stdout if line.startswith(_MARK)), None)
                if line is None:
                    raise RunError(f"It stopped before it had a result. {log} has its last words.")
                yield PeerResult(**json.loads(line.removeprefix(_MARK)))
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def _command(*arguments: str) -> list[str]:
    return unshared(sys.executable, "-P", "-m", __name__, *arguments)


def unshared(*command: str) -> list[str]:
    as_root = ["--map-root-user"] if sys.platform == "linux" and os.geteuid() else []
    return ["unshare", "--net", *as_root, *command]


def require_isolation() -> None:
    if others := [name for _, name in socket.if_nameindex() if name != "lo"]:
        raise RunError(f"the namespace also has {', '.join(others)}")


def raise_loopback() -> None:
    import fcntl

    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))


def _main(arguments: list[str]) -> None:
    require_isolation()
    raise_loopback()
    if not arguments:
        return
    module, link, *folders = arguments
    contestant = importlib.import_module(f"{__package__}.{module}")
    try:
        for result in contestant.measure([ShardFolder(Path(folder)) for folder in folders], link):
            print(f"\n{_MARK}{json.dumps(asdict(result))}", flush=True)
    except Exception:
        sys.excepthook(*sys.exc_info())
        sys.stderr.flush()
        os.killpg(os.getpid(), signal.SIGKILL)  # or its children would hold the output open


if __name__ == "__main__":
    _main(sys.argv[1:])
