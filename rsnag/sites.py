"""The caller's process as the coordinator of sites that dial in, for any number of fits."""

import os
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

from rsnag import session
from rsnag.job import Job
from rsnag.results import description
from rsnag.security.secrets import Secrets
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_proto.channel import Address
from rsnag_server.options import check_sites
from rsnag_server.run import Outcome
from rsnag_server.state import Progress
from rsnag_server.transports.reusable import ReusableTransport

_File = str | os.PathLike[str] | None
_TIMEOUTS = ("worker_timeout", "join_timeout")
_LISTENING: "weakref.WeakValueDictionary[str, Sites]" = weakref.WeakValueDictionary()


class Sites:
    """Listens for workers as `rsnag serve` does, for an estimator's `fit` or for `minimize`.

    `sites` is their number, or their names. `listen` and the five arguments after it are the flags
    of `rsnag serve`. `options` are `secure_aggregation`, its timeouts and its flags for reading
    data, such as `drop`, `missing`, `categorical` and `weights`. They hold for every fit, and the
    attribute `options` may be changed between fits.

    It listens from the moment that it is made until `close`, or the end of a `with` block. A fit
    waits for every site. Ctrl-C or an error ends that fit, and leaves the sites connected. New
    `Sites` on the same address take the place of idle ones, so a notebook's cell can be run again.
    """

    def __init__(
        self,
        sites: int | Sequence[str],
        listen: str = "127.0.0.1:7070",
        *,
        token_file: _File = None,
        tls_cert: _File = None,
        tls_key: _File = None,
        tls_ca: _File = None,
        insecure: bool = False,
        **options: Any,
    ) -> None:
        from rsnag_server.transports.grpc import GrpcTransport

        self.options = options
        names = sites.split(",") if isinstance(sites, str) else sites
        self._sites = list(names) if isinstance(names, Sequence) else names.__index__()
        check_sites(self._sites)
        silence = self._job_without_training({}).options.timing.silence
        token, cert, key, authority = (
            None if path is None else Path(path) for path in (token_file, tls_cert, tls_key, tls_ca)
        )
        address = Address.parse(listen, "--listen")
        credentials = Secrets(token, cert, key, authority, insecure).for_listening(address)
        if (earlier := _LISTENING.get(str(address))) is not None:
            earlier._give_way()
        transport = GrpcTransport(address, credentials, silence)
        self.address = str(transport.address)
        """Where it listens. With port 0 in `listen`, this has the port that was free."""
        self._transport = ReusableTransport(transport)
        self._busy = threading.Lock()
        self._shut = weakref.finalize(self, self._transport.shut)
        _LISTENING[self.address] = self

    def evaluate(self, model: Any, label: str | None = None) -> dict[str, Any]:
        """Score a fitted estimator, a model.npz or a run's folder, pooled and `by_site`.

        The rows are those of the sites' `--test` files, or if no site has one, their data.
        """
        return self._evaluate(model, {"label": label})

    def describe(self, by: str | None = None, where: str | None = None) -> dict[str, Any]:
        """What each column holds: pooled, by site, and in each group of the column `by`.

        It has an array for each column of `description.csv`, and suits `pandas.DataFrame`.
        """
        job = self._job_without_training({"where": where})
        with self._job_slot():
            report = session.describe(
                job, by, self._sites, self._transport.next_job, more_jobs=True
            )
        for warning in report["warnings"]:
            warnings.warn(warning, stacklevel=2)
        return description.by_column(report)

    def close(self) -> None:
        """Stop listening. Sites that run with `--stay` wait for the next coordinator."""
        self._shut()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Sites({self._sites!r}, listen={self.address!r})"

    def __reduce__(self) -> Any:
        raise InputError(
            "Sites holds live connections, and cannot be copied or sent to another process. To "
            "choose a penalty on them, use LogisticRegressionCV, RidgeCV or ElasticNetCV."
        )

    def _give_way(self) -> None:
        if not self._busy.locked() and self._shut.detach():
            self._transport.shut(has_heir=True)

    def _fit(
        self,
        keywords: dict[str, Any],
        start: Vector | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> tuple[Outcome, Job]:
        job = self._job(keywords)
        with self._job_slot():
            connect = self._transport.next_job
            return session.coordinate(
                job, self._sites, connect, start, callback, more_jobs=True
            ), job

    def _evaluate(self, model: Any, keywords: dict[str, Any]) -> dict[str, Any]:
        stored = model._stored() if hasattr(model, "_stored") else model
        job = self._job_without_training(keywords)
        with self._job_slot():
            report = session.evaluate(
                job, stored, self._sites, self._transport.next_job, more_jobs=True
            )
        for warning in report["warnings"]:
            warnings.warn(warning, stacklevel=3)
        return dict(report["evaluation"])

    def _job_without_training(self, keywords: dict[str, Any]) -> Job:
        has_exposure = (self.options | keywords).get("exposure") is not None
        return self._job(keywords | ({"loss": "poisson"} if has_exposure else {}))

    def _job(self, keywords: dict[str, Any]) -> Job:
        allowed = [*_TIMEOUTS, "secure_aggregation", *(field.name for field in fields(Selection))]
        if strangers := [name for name in self.options if name not in allowed or name == "loss"]:
            raise InputError(
                f"Sites has no option {strangers[0]!r}. Those of the model and the method go to "
                "the estimator, or to minimize."
            )
        options = self.options | {name: v for name, v in keywords.items() if v is not None}
        if self.options.get("secure_aggregation"):  # an estimator's default must not undo it
            options["secure_aggregation"] = self.options["secure_aggregation"]
        for field in fields(Selection):
            if isinstance(field.default, tuple) and isinstance(options.get(field.name), str):
                options[field.name] = (options[field.name],)
        if "cv" not in options and (groups := options.pop("groups", None)) is not None:
            # Folds mean nothing to a single fit, but the column is no feature either.
            options["drop"] = (*options.get("drop", ()), groups)
        return Job.of(**options)

    @contextmanager
    def _job_slot(self) -> Iterator[None]:
        if not self._shut.alive:
            raise InputError(
                "These Sites are closed, or newer ones have taken their address. Fit inside the "
                "`with` block, or make new ones."
            )
        with self._busy:
            yield
