"""A seeded study of three sites, and its fits."""

import numpy as np
import pandas as pd
from support import fit

from rsnag.backends.local_files import file_sources
from rsnag.job import Job
from rsnag.results.folder import model_of

SITES = ("east", "north", "west")


def people(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "site": np.repeat(SITES, rows // 3),
            "age": rng.normal(55, 10, rows).round(1),
            "dose": rng.gamma(3, 1, rows).round(3) + 0.1,
            "sex": rng.choice(["F", "M"], rows),
            "ward": rng.choice(["a", "b", "c"], rows),
            "stage": rng.choice([2, 3, 10], rows),
            "years": rng.uniform(0.5, 2, rows).round(2),
            "weight": rng.integers(1, 4, rows),
            "family": np.arange(rows) // 4,
        }
    )
    risk = (frame.age - 55) / 20 + 0.4 * (frame.sex == "F") + 0.3 * np.log(frame.dose)
    frame["cost"] = (20 + 3 * risk + rng.normal(size=rows) * (1 + frame.dose / 3)).round(3)
    frame["visits"] = rng.poisson(frame.years * np.exp(0.5 * risk))
    frame["grade"] = np.digitize(risk + rng.logistic(size=rows), [0.5, 1.5])
    return frame


def files(folder, frame):
    """A file for each site, which has no column `site`."""
    for site, rows in frame.groupby("site"):
        rows.drop(columns="site").to_csv(folder / f"{site}.csv", index=False)
    return [folder / f"{site}.csv" for site in sorted(set(frame.site))]


def fitted(paths, **options):
    """The report and the model."""
    outcome = fit(file_sources(paths, None), **{"tol": 1e-12} | options)
    return outcome.report, model_of(outcome, Job.of(**options).options.model.selection)


def table(report):
    return pd.DataFrame(report["coefficients"]).set_index("term")
