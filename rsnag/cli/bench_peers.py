"""The command that compares rsnag with other systems."""

import sys
from pathlib import Path
from typing import Annotated

from rsnag.cli.flags import flag


def peers(
    *,
    data: Annotated[
        list[Path] | None,
        flag("A folder of data sets, or one file. Repeatable. Default: synthetic data.", "DIR"),
    ] = None,
    only: Annotated[
        list[str] | None, flag("One data set, or NAME-lasso for its lasso. Repeatable.", "NAME")
    ] = None,
    peer: Annotated[
        list[str] | None,
        flag("Run only this one; the others' rows in --out stay. Repeatable.", "rsnag|gloo|spark"),
    ] = None,
    link: Annotated[
        str, flag("The link to compute times for. Default: 2mbit,20ms.", "RATE,RTT")
    ] = "2mbit,20ms",
    quick: Annotated[bool, flag("Small sizes, to see that it works.", None, "--quick")] = False,
    out: Annotated[Path, flag("The folder for results. Default: bench-out/peers.", "DIR")] = Path(
        "bench-out/peers"
    ),
) -> None:
    """Bytes and time beside torch.distributed (gloo) and Spark MLlib, where installed."""
    from rsnag.bench.peers import contest
    from rsnag.bench.results import Results

    programme = contest.Programme.of(data or [], only or [], peer or [], link, quick)
    results = Results("rsnag bench peers", out)
    if quick:
        results.warn("This is the quick setting: its sizes are too small to quote figures from.")
    contest.run(programme, results)
    print(f"The plots and tables are in {results.page}", file=sys.stderr)
