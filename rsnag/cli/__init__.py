"""The `rsnag` command. Commands import what they need as they run, so that --help is quick."""

import logging
import os
import sys
from typing import Annotated

import typer

from rsnag.cli import bench, data, describe, disclosures, encoding, operations, training, work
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
app.command()(work.work)
app.command()(disclosures.disclosures)
app.command()(describe.describe)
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
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    from rsnag.cli.display import log_to_stderr

    log_to_stderr(logging.DEBUG if os.environ.get("RSNAG_DEBUG") else logging.INFO)
    if context.invoked_subcommand == "predict":
        encoding.write_data_as_utf8()
    if "GRPC_VERBOSITY" not in os.environ:
        os.environ["GRPC_VERBOSITY"] = "NONE"  # read when gRPC loads
        uses_tls = any(word.startswith("--tls-cert") for word in sys.argv)
        if context.invoked_subcommand in ("serve", "describe") and uses_tls and os.name == "posix":
            from rsnag.security.handshake_log import logging_refused_handshakes

            context.with_resource(logging_refused_handshakes())


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # read when NumPy loads
    encoding.spell_out_missing_characters()
    try:
        app(prog_name="rsnag")
    except RsnagError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except MemoryError:
        print("error: Out of memory. Use fewer workers on this machine.", file=sys.stderr)
        sys.exit(1)
