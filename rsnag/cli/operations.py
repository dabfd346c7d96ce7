"""The commands that support a deployment: certs and health."""

import re
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from rsnag.cli.flags import SecretFlags, flag, grouped
from rsnag.cli.listening import DEFAULT_ADDRESS


def certs(
    hosts: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[HOST]...",
            help="Each name or IP address that workers will dial. Loopback is always included.",
            show_default=False,
        ),
    ] = None,
    workers: Annotated[int, flag("How many workers to write for. Default: 4.", "N")] = 4,
    out: Annotated[Path, flag("The folder for them. Default: certs.", "DIR")] = Path("certs"),
    days: Annotated[int, flag("How long they stay valid. Default: 365.", "N")] = 365,
) -> None:
    """Write a token and TLS certificates for a coordinator and its workers."""
    from rsnag.security.certs import FILES, LOOPBACK, write_secrets
    from rsnag_proto.channel import Address

    def flags(folder: Path) -> str:
        # cmd and PowerShell continue a line in different ways, so there it stays whole.
        gap = " " if sys.platform == "win32" else " \\\n    "
        return "".join(f"{gap}{name} {_quoted(folder / file)}" for name, file in FILES.items())

    coordinator, first, *others = write_secrets(out, hosts or [], workers, days)
    listen = dial = Address.parse(DEFAULT_ADDRESS, "--listen")
    if hosts:
        dial = Address(hosts[0].strip("[]"), dial.port)
        listen = Address("::" if ":" in dial.host else "0.0.0.0", dial.port)
    names = ", ".join(dict.fromkeys([*(hosts or []), *LOOPBACK]))
    print(f"Wrote secrets that last {days} days, for a coordinator at {names}.")
    if not hosts:
        print("Workers on other machines need its name in them: rsnag certs HOST.")
    print(f"\nCopy {coordinator} to the coordinator alone, and run there:")
    print(f"  rsnag serve --workers {workers} --listen {_quoted(listen)}{flags(coordinator)}")
    print(f"\nCopy {first} to one site alone, and run there:")
    print(f"  rsnag work DATA --connect {_quoted(dial)}{flags(first)}")
    if others:
        print(f"\nDo likewise at each other site, with a folder of its own, up to {others[-1]}.")


def _quoted(word: object) -> str:
    """One word for this system's shell."""
    if sys.platform != "win32":
        return shlex.quote(str(word))
    return str(word) if re.fullmatch(r"[\w.:/\\-]+", str(word)) else f'"{word}"'


@grouped
def health(
    *,
    connect: Annotated[str, flag(f"Default: {DEFAULT_ADDRESS}.", "HOST:PORT")] = DEFAULT_ADDRESS,
    secrets: SecretFlags,
) -> None:
    """Exit 0 if a coordinator passes the standard gRPC health check, else 1."""
    from rsnag.security.probe import check_health
    from rsnag.security.secrets import Secrets
    from rsnag_proto.channel import Address

    address = Address.parse(connect, "--connect")
    # The probe sends no secret, so it may go anywhere without TLS or a token.
    credentials = Secrets(**{**vars(secrets), "insecure": True}).for_dialling(address)
    check_health(address, credentials)
    print("SERVING")
