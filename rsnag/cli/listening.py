"""The flags with which a coordinator waits for sites to dial in."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from rsnag.cli.flags import SecretFlags, flag
from rsnag_common.errors import InputError

if TYPE_CHECKING:
    from rsnag.job import Job
    from rsnag_server.transports.base import Transport

log = logging.getLogger("rsnag")

DEFAULT_ADDRESS = "127.0.0.1:7070"


@dataclass
class SiteFlags:
    workers: Annotated[int | None, flag("How many workers make up the run.", "N")] = None
    sites: Annotated[
        str | None,
        flag("In place of --workers: wait for the sites with these names.", "NAME,NAME,..."),
    ] = None
    listen: Annotated[str, flag(f"Default: {DEFAULT_ADDRESS}.", "HOST:PORT")] = DEFAULT_ADDRESS
    join_timeout: Annotated[
        float | None, flag("How long to wait for all to join. Default: for ever.", "SECONDS")
    ] = None

    def seats(self) -> int | list[str]:
        names = None if self.sites is None else [name.strip() for name in self.sites.split(",")]
        seats = self.workers if names is None else names
        if seats is None or (names is not None and self.workers not in (None, len(names))):
            raise InputError("Say who takes part, with either --workers N or --sites north,south.")
        return seats

    def listener(self, secrets: SecretFlags, job: "Job") -> "Callable[[], Transport]":
        """Checks the address and the secrets now, and listens once it is called."""
        from rsnag.security.secrets import Secrets
        from rsnag_proto.channel import Address
        from rsnag_server.transports.grpc import GrpcTransport

        address = Address.parse(self.listen, "--listen")
        credentials = Secrets(**vars(secrets)).for_listening(address)

        def connect() -> GrpcTransport:
            transport = GrpcTransport(address, credentials, job.options.timing.silence)
            awaited = self.sites or f"{self.workers} workers"
            log.info("Listening on %s, waiting for %s.", transport.address, awaited)
            return transport

        return connect
