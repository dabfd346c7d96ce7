"""`rsnag bench masks`, on its quick setting."""

import csv

from rsnag.bench import masks
from rsnag.bench.harness import Bench


def test_masks_reach_the_same_loss_for_more_bytes_at_every_number_of_sites(tmp_path):
    masks.run(Bench("masks", tmp_path, quick=True))
    (*fits, _), sites = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("masks.csv", "masks-sites.csv")
    )
    assert fits
    for fit in fits:
        assert abs(float(fit["loss, relative difference"])) < 1e-4
        assert float(fit["masked kB"]) > float(fit["kB"])
    assert [int(row["sites"]) for row in sites] == [3, 4, 10]
