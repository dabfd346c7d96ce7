"""The `rsnag` command. Commands import what they need as they run, so that --help is quick."""

import logging
import os
import sys
from typing import Annotated

import typer

from rsnag.cli import bench, data, operations, training
from rsnag_common.errors import RsnagError

app = typer.Typer(
    help="Fit a model on data that stays at several sites, for as few bytes as possible.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(training.fit)
app.command()(training.serve)
app.command()(training.work)
app.command()(training.plan)
app.command()(data.predict)
app.command()(data.split)
app.command()(operations.certs)
app.command()(operations.health)
app.add_typer(bench.app, name="bench")


def _show_version(asked: bool) -> None:
    if asked:
        import rsnag

        print(f"rsnag {rsnag.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    from rsnag.cli.display import log_to_stderr

    log_to_stderr(logging.DEBUG if os.environ.get("RSNAG_DEBUG") else logging.INFO)


def main() -> None:
    # Both are read when their libraries load.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="rsnag")
    except RsnagError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except MemoryError:
        print("error: Out of memory. Use fewer workers on this machine.", file=sys.stderr)
        sys.exit(1)
