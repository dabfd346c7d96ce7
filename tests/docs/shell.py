"""Following a page of the manual as its reader does: in one shell, and in a folder of a clone."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from support import free_address

ROOT = Path(__file__).parents[2]
_NEXT = "--- the next block ---"


def blocks(page):
    """Each fenced block's language and text."""
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", (ROOT / page).read_text())


def follow(steps, clone):
    """Run blocks of shell and Python, on a free loopback port. Return what each printed."""
    (clone / "examples").symlink_to(ROOT / "examples")
    commands = [
        f"python - <<'END'\n{text}END\n" if language == "python" else text
        for language, text in steps
    ]
    script = f"echo '{_NEXT}'\n".join(commands).replace("127.0.0.1:7070", free_address())
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (clone / "printed.txt").open("w") as printed:
        shell = subprocess.Popen(
            ["sh", "-ec", script],
            cwd=clone,
            env={**os.environ, "PATH": path},
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
    try:
        status = shell.wait(400)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output = (clone / "printed.txt").read_text()
    assert status == 0, output
    return output.split(f"{_NEXT}\n")
