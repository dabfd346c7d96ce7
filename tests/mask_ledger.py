"""A record of every mask that any site uses, and of what it covered, across forked processes."""

import hashlib
import os
from collections import defaultdict
from contextlib import contextmanager
from unittest import mock

from rsnag_common.coding.fixed_point import Layout
from rsnag_worker.masking.pair_keys import PairKeys


@contextmanager
def recording(path):
    """Appends a line for each use: the start of the stream, which end used it, and the hash of the
    integers under it. The stream itself is the witness, whatever its key was derived from."""
    pack, masks, covered = Layout.pack, PairKeys.masks, [""]

    def noting_pack(self, runs):
        covered[0] = hashlib.sha256(repr([run.tolist() for run in runs]).encode()).hexdigest()
        return pack(self, runs)

    def noting_masks(self, request, size):
        for is_added, stream in masks(self, request, size):
            descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
            os.write(
                descriptor, f"{stream[:8].hex()}{'+' if is_added else '-'} {covered[0]}\n".encode()
            )
            os.close(descriptor)
            yield is_added, stream

    with (
        mock.patch.object(Layout, "pack", noting_pack),
        mock.patch.object(PairKeys, "masks", noting_masks),
    ):
        yield


def reuses(path):
    """How many masks were used, and how many of them one site laid over different values."""
    covered = defaultdict(set)
    for line in path.read_text().splitlines() if path.exists() else ():
        mask, values = line.split()
        covered[mask].add(values)
    return len(covered), sum(len(values) > 1 for values in covered.values())
