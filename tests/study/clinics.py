"""Patients' tables, and standing sites in this process whose every byte is kept."""

import csv
import json

import numpy as np

from rsnag import session
from rsnag.job import Job
from rsnag.results.site_copies import SiteCopies
from rsnag_proto import wire
from rsnag_server.transports.inprocess import InProcessTransport
from rsnag_worker.disclosures import DisclosureLog
from rsnag_worker.policy import Policy
from rsnag_worker.sources import FileSource, SiteFiles
from rsnag_worker.worker import SiteSettings, Worker

WARDS = ("east", "main", "west")
NAMES = ("north", "south", "west")
LABELS = ("outcome", "grade", "cost", "visits")
EXTRAS = ("weight", "years", "fold")


def patients(rows, seed=0, gaps=0.0):
    """Columns by name: three features, a label for each loss, and the columns in EXTRAS."""
    rng = np.random.default_rng(seed)
    age, dose = rng.normal(60 + 3 * (seed % 3), 12, rows).round(1), rng.gamma(2, 1, rows).round(3)
    ward, years = rng.integers(0, 3, rows), rng.uniform(0.5, 2, rows).round(2)
    risk = (age - 62) / 15 + 0.4 * (dose - 2) + 0.5 * (ward - 1)
    table = {
        "age": np.where(rng.random(rows) < gaps, np.nan, age),
        "ward": np.array(WARDS)[ward],
        "dose": np.where(rng.random(rows) < gaps, np.nan, dose),
        "outcome": np.where(risk + rng.logistic(size=rows) > 0, "ill", "well"),
        "grade": np.array(["a", "b", "c"])[np.digitize(risk + rng.logistic(size=rows), [-1, 1])],
        "cost": (100 + 5 * risk + 8 * rng.normal(size=rows)).round(2),
        "visits": rng.poisson(years * np.exp(0.3 * risk)),
        "weight": rng.lognormal(0, 0.5, rows).round(2),
        "years": years,
        "fold": rng.integers(0, 3, rows),
    }
    return {name: values.tolist() for name, values in table.items()}


def just(table, *labels):
    return {name: table[name] for name in ("age", "ward", "dose", *labels)}


def all_but(*used):
    """What a job on a whole table of `patients` must drop."""
    return [name for name in (*LABELS, *EXTRAS) if name not in used]


def pooled(tables):
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def features(table, wards=WARDS):
    one_hot = [np.array(table["ward"]) == ward for ward in wards]
    return np.column_stack([table["age"], *one_hot, table["dose"]]).astype(float)


def write(path, table):
    with path.open("w", newline="") as stream:
        rows = (
            [cell if cell == cell else "" for cell in row]
            for row in zip(*table.values(), strict=True)
        )
        csv.writer(stream).writerows([list(table), *rows])
    return path


def disclosures(folder):
    return [json.loads(line) for line in (folder / "disclosures.jsonl").read_text().splitlines()]


class Site:
    """What `rsnag work --stay --out` runs, without the network."""

    def __init__(self, folder, name, table, test=None, policy=None, stays=True, key=None, **flags):
        self.name, self.out, self.frames = name, folder / f"{name}-out", []
        self.path = write(folder / f"{name}-rows.csv", table) if isinstance(table, dict) else table
        self.test = test and write(folder / f"{name}-test.csv", test)
        self.policy = policy or Policy(is_enforced=stays)
        self.file = FileSource(name, self.path, **flags)
        source = SiteFiles(self.file, self.test, self.policy.columns, stays)
        log, keep = DisclosureLog(self.out, "here", name), SiteCopies(self.out).keep
        changed = source.has_changed if stays else None
        self.worker = Worker(source, SiteSettings(self.policy, log, keep, changed, key))

    def hello(self):
        self.frames.append(self.worker.hello())
        return self.frames[-1]

    def handle(self, frame):
        if (reply := self.worker.handle(frame)) is not None:
            self.frames.append(reply)
        return reply

    @property
    def sent(self):
        return b"".join(self.frames)

    def messages(self, kind=object):
        found = (wire.decode_up(frame)[1] for frame in self.frames)
        return [message for message in found if isinstance(message, kind)]


def _connect(sites):
    return lambda: InProcessTransport({site.name: lambda site=site: site for site in sites})


def run(sites, **options):
    return session.coordinate(Job.of(**options), len(sites), _connect(sites))


def describe(sites, by=None, **options):
    return session.describe(Job.of(**options), by, len(sites), _connect(sites))


def evaluate(sites, model, **options):
    return session.evaluate(Job.of(**options), model, len(sites), _connect(sites))
