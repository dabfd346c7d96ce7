"""The command that a site's operator runs."""

import logging
import os
import signal
from pathlib import Path
from typing import Annotated

import typer

from rsnag.cli.data_flags import ColumnFlags, FileFlags
from rsnag.cli.flags import SecretFlags, flag, grouped
from rsnag.cli.listening import DEFAULT_ADDRESS
from rsnag_common.errors import InputError
from rsnag_common.text import size

log = logging.getLogger("rsnag")


@grouped
def work(
    *,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="This site's shard.", show_default=False)
    ] = None,
    connect: Annotated[str, flag(f"Default: {DEFAULT_ADDRESS}.", "HOST:PORT")] = DEFAULT_ADDRESS,
    objective: Annotated[
        str | None, flag("Run this site's own objective in place of DATA.", "MODULE:FACTORY")
    ] = None,
    name: Annotated[
        str | None, flag("What the coordinator calls this site. Default: the file's name.", "TEXT")
    ] = None,
    stay: Annotated[
        bool, flag("Serve one job after another, and wait for the next.", None, "--stay")
    ] = False,
    out: Annotated[Path | None, flag("Keep each model here, and disclosures.jsonl.", "DIR")] = None,
    policy: Annotated[
        Path | None, flag("A TOML file of rules, such as min_rows and columns.", "FILE")
    ] = None,
    key: Annotated[
        Path | None,
        flag(
            "This site's own key for masks, made if absent. --preview prints its public half.",
            "FILE",
        ),
    ] = None,
    preview: Annotated[
        bool, flag("Print what would leave this site, and connect to nothing.", None, "--preview")
    ] = False,
    test: Annotated[
        Path | None, flag("Rows kept out of training, and scored at the end.", "FILE")
    ] = None,
    connect_timeout: Annotated[
        float, flag("How long to try an unreachable coordinator. Default: 120.", "SECONDS")
    ] = 120.0,
    secrets: SecretFlags,
    columns: ColumnFlags,
    files: FileFlags,
) -> None:
    """Run one worker. It needs no open port.

    It sends column names, category names and statistics, and no row as such. But with few rows,
    the statistics can give them away, above all the Hessian. --secure-aggregation at the
    coordinator hides each site's statistics, and a policy's min_rows_per_parameter refuses an
    unmasked Hessian. Without --stay or --policy, a message may quote a bad cell. --preview shows
    what would leave.
    """
    from rsnag.results.site_copies import SiteCopies
    from rsnag.security.secrets import Secrets
    from rsnag_proto.channel import Address
    from rsnag_worker.disclosures import DisclosureLog
    from rsnag_worker.policy import Policy
    from rsnag_worker.sources import FactorySource, FileSource, SiteFiles
    from rsnag_worker.transports import grpc_client
    from rsnag_worker.worker import SiteSettings, Worker

    identity = None
    if key is not None:
        from rsnag_worker.masking.identity import load_or_make

        identity = load_or_make(key)
    if preview and identity is not None:
        from rsnag.cli.preview import public_key

        print(public_key(name or (data.name if data else objective) or "NAME", identity))
        if data is None:
            return
    if (data is None) == (objective is None):
        raise InputError("Give either a DATA file or --objective package.module:factory.")
    if not connect_timeout >= 0:
        raise InputError(f"--connect-timeout must be at least 0, not {connect_timeout}.")
    rules = Policy(is_enforced=stay) if policy is None else Policy.load(policy)
    if rules.peers is not None and identity is None and not preview:
        raise InputError(
            f"{policy} lists peers, and they can know this site only by a key that lasts. Pass "
            "--key FILE, which is made if it is absent."
        )
    source: SiteFiles | FactorySource
    if data is not None:
        file = FileSource(name or data.name, data, None, files.file_format(), **columns.keywords())
        source = SiteFiles(file, test, rules.columns, stay)
        if preview:
            from rsnag.cli.preview import render

            print(render(file, test, rules))
            return
    elif test is not None or preview or rules.columns is not None:
        raise InputError("--test, --preview and a policy's columns are for a DATA file.")
    else:
        source = FactorySource(name or str(objective), str(objective))
    address = Address.parse(connect, "--connect")
    credentials = Secrets(**vars(secrets)).for_dialling(address)
    disclosures = None if out is None else DisclosureLog(out, str(address), source.name)
    keep = None if out is None else SiteCopies(out).keep
    has_changed = source.has_changed if stay else None
    worker = Worker(source, SiteSettings(rules, disclosures, keep, has_changed, identity))
    worker.raise_failure()

    def close_log() -> None:
        if disclosures is not None:
            disclosures.end("cut off" if worker.failure is None else "failed")

    def leave(number: int, frame: object) -> None:
        """An exception raised here could unwind through one of gRPC's locks, and break it."""
        close_log()
        os._exit(0 if stay else 128 + number)

    if stay or disclosures is not None:
        signal.signal(signal.SIGTERM, leave)
    try:
        if stay:
            grpc_client.stay(worker, address, credentials)
        grpc_client.work(worker, address, credentials, connect_timeout)
    finally:
        close_log()
    sent, received = size(worker.bytes_up), size(worker.bytes_down)
    log.info("The run has finished. This site sent %s and received %s.", sent, received)
