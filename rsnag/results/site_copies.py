"""A site's own copy of each model that it helped to fit."""

import itertools
import logging
from datetime import UTC, datetime
from pathlib import Path

from rsnag.results.fitted import as_model
from rsnag_common.messages import FittedModel

log = logging.getLogger("rsnag")


class SiteCopies:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def keep(self, model: FittedModel) -> None:
        """In a new folder named after the time. A full disk here is no reason to fail the job."""
        stamp = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
        folders = (self._folder / f"{stamp}-{number:03}" for number in itertools.count(1))
        try:
            folder = next(each for each in folders if not each.exists())
            folder.mkdir(parents=True)
            as_model(model).save(folder / "model.npz")
        except OSError as error:
            log.warning("Cannot keep the model in %s: %s.", self._folder, error.strerror or error)
        else:
            log.info("Kept the model in %s.", folder)
