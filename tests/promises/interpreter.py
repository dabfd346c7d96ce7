"""Runs one `rsnag` command or script after another, so that only the first pays for the imports.

Each line of standard input is an order in JSON. Each is answered by a line with the exit status
and the files that rsnag's packages were imported from.
"""

import json
import os
import runpy
import sys
import traceback
import types
from pathlib import Path


def run(script, arguments):
    sys.argv = [script or "rsnag", *arguments]
    try:
        if script:
            runpy.run_path(script, run_name="__main__")
        else:
            runpy.run_module("rsnag", run_name="__main__")
    except SystemExit as stop:
        return stop.code or 0
    except Exception:
        traceback.print_exc()
        return 1
    return 0


def imported_files():
    ours = [module for name, module in sys.modules.copy().items() if name.startswith("rsnag")]
    return [module.__file__ for module in ours if getattr(module, "__file__", None)]


def skip_plots():
    """For the release alone: drawing report.html takes most of a small run, and none is read."""
    for name in ("rsnag.pages.report", "rsnag.results.pages.report"):
        sys.modules[name] = types.SimpleNamespace(render=lambda *_: b"")


def main():
    if "--skip-plots" in sys.argv:
        skip_plots()
    with os.fdopen(os.dup(1), "w") as answers:
        for line in sys.stdin:
            order = json.loads(line)
            os.chdir(order["folder"])
            with Path(order["log"]).open("a") as log:
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
            status = run(order["script"], order["arguments"])
            sys.stdout.flush()
            sys.stderr.flush()
            print(json.dumps([status, imported_files()]), file=answers, flush=True)


if __name__ == "__main__":
    main()
