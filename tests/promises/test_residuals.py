"""Workers of release 0.2 cannot sum their residuals."""

import numpy as np
import pytest
import statsmodels.api as sm
from promises.jobs import finish
from promises.release import only_release
from support import report_in


@pytest.fixture
def counts(tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=200), rng.negative_binomial(1, 0.2, 200)
    np.savetxt(tmp_path / "rows.csv", np.c_[x, y], delimiter=",", header="age,y", comments="")
    return x, y


@only_release("0.2")
def test_the_deviance_tells_of_overdispersion_and_a_sandwich_is_refused(
    release, today, counts, tmp_path
):
    job = ["--workers", 1, "--loss", "poisson", "--out", tmp_path]
    serving, address = today.serve(*job, "--standard-errors")
    finish([serving, release.work(address, tmp_path / "rows.csv")])
    expected = sm.GLM(counts[1], sm.add_constant(counts[0]), sm.families.Poisson()).fit()
    found = {each["code"]: each["fields"] for each in report_in(tmp_path)["warning_details"]}
    assert found["overdispersion"]["dispersion"] == pytest.approx(expected.deviance / 198)

    serving, address = today.serve(*job, "--robust", "--join-timeout", 20)
    worker = release.work(address, tmp_path / "rows.csv")
    assert worker.finish() != 0
    assert "--robust needs release 0.3" in worker.log + serving.log
    serving.kill()
