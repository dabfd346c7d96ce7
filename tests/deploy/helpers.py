"""What the deployment tests share."""

import numpy as np
from sklearn.linear_model import LogisticRegression
from support import classification, coefficients_in, report_in


def token(folder):
    return ["--token-file", folder / "token"]


def trust(folder):
    return ["--tls-ca", folder / "ca.pem"]


def identity(folder):
    return ["--tls-cert", folder / "cert.pem", "--tls-key", folder / "key.pem"]


def everything(folder):
    return [*token(folder), *trust(folder), *identity(folder)]


def host_and_port(address):
    host, _, port = address.rpartition(":")
    return host, int(port)


def assert_is_the_optimum(folder):
    """The results in `folder` are scikit-learn's for the data of the `sites` fixture."""
    expected = LogisticRegression(tol=1e-10).fit(*classification())
    assert report_in(folder)["status"] == "converged"
    np.testing.assert_allclose(
        coefficients_in(folder), np.append(expected.coef_, expected.intercept_), atol=1e-2
    )
