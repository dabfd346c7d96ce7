"""A study under masks, seen from the sites: what leaves them, and what their policies insist on."""

import functools
import re
import stat
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from scipy.stats import chisquare
from sklearn.metrics import r2_score, roc_auc_score
from study.clinics import (
    NAMES,
    Site,
    all_but,
    disclosures,
    evaluate,
    features,
    patients,
    pooled,
    run,
)
from support import model
from support import rsnag as command

import rsnag
from rsnag_common import messages as m
from rsnag_common.coding.fixed_point import Layout
from rsnag_common.replies import REPLIES
from rsnag_common.replies.statement import SEEN
from rsnag_proto import wire
from rsnag_server.membership.cluster import Cluster
from rsnag_worker.masking.identity import as_text, public_bytes
from rsnag_worker.policy import Policy

MASKED = {"secure_aggregation": True}


def clinics(folder, tests=0, gaps=0.0, **settings):
    return [
        Site(
            folder,
            name,
            patients(90 + 60 * k, k, gaps),
            patients(200, 10 + k) if k < tests else None,
            **{key: value[k] for key, value in settings.items()},
        )
        for k, name in enumerate(NAMES)
    ]


def job(label="outcome", *used, **options):
    return {"label": label, "drop": all_but(label, *used), **options}


JOBS = [
    job(missing="mean", C="0.1,1", standardize=True, cv=3),
    job(
        "visits",
        "years",
        "weight",
        loss="poisson",
        exposure="years",
        weights="weight",
        missing="mean",
        standard_errors=True,
    ),
    job("cost", missing="drop", l1_ratio=1.0, C="0.1,1", cv=2, unpenalised=["age"]),
    job("grade", missing="mean", method="adaptive", constants="exact"),
]


@pytest.mark.parametrize("options", JOBS)
def test_a_masked_job_gives_the_same_results_and_no_sites_statistics(options, tmp_path):
    sites = clinics(tmp_path, tests=3, gaps=0.05)
    plain = run(sites, tol=1e-12, **options)
    for site in sites:
        site.frames.clear()
    masked = run(sites, tol=1e-12, **options, **MASKED)
    assert model(masked).coef == pytest.approx(model(plain).coef, rel=1e-4, abs=1e-5)
    scores, expected = masked.report["evaluation"], plain.report["evaluation"]
    assert scores["by_site"] == {}
    for key in expected.keys() & {"rows", "loss", "accuracy", "rmse", "r2"}:
        assert scores[key] == pytest.approx(expected[key], rel=1e-5)
    if search := plain.report.get("cross_validation"):
        assert masked.report["cross_validation"]["loss"] == pytest.approx(search["loss"], rel=1e-5)
    for site in sites:
        assert [record["masked"] for record in disclosures(site.out)] == [False, True]
        for message in site.messages():
            if isinstance(message, m.Masked):
                message = wire.decode_up(message.visible)[1] if message.visible else m.Done()
            assert {how for _, how in REPLIES[type(message)].disclosures(message)} <= {SEEN}
            assert not isinstance(message, m.Answer) or message == m.Answer(m.Payload())


def test_one_sites_replies_and_those_of_all_but_one_look_like_noise(tmp_path, monkeypatch):
    sites, asked, handle = clinics(tmp_path), {}, Site.handle

    def noting(self, frame):
        number, request = wire.decode_down(frame)
        if isinstance(request, m.SumRequest):
            asked[number, request.attempt] = request.scales
        return handle(self, frame)

    monkeypatch.setattr(Site, "handle", noting)
    run(sites, **job(method="lbfgs", standardize=True), **MASKED)

    def uniformity(chosen):
        data = b""
        for key, *replies in zip(asked, *(site.messages(m.Masked) for site in chosen), strict=True):
            layout = Layout(asked[key], replies[0].sizes, 3)
            messages = (int.from_bytes(each.payload.values, "little") for each in replies)
            data += functools.reduce(layout.add, messages).to_bytes(layout.size, "little")
        return chisquare(np.bincount(np.frombuffer(data, np.uint8), minlength=256)).pvalue

    assert min(map(uniformity, (sites[:1], sites[1:2], sites[:2], sites[1:]))) > 1e-7
    assert uniformity(sites) < 1e-50


def test_masks_come_from_the_systems_randomness_and_not_from_the_seed(tmp_path):
    sites = clinics(tmp_path)
    first, second = (run(sites, **job(), **MASKED) for _ in range(2))
    replies = [each.payload.values for each in sites[0].messages(m.Masked)]
    assert np.array_equal(first.x, second.x)
    assert len(set(replies)) == len(replies)


@pytest.mark.parametrize("C", [1e-6, 1.0])
def test_the_auc_from_a_summed_histogram_is_scikit_learns(C, tmp_path):
    sites = clinics(tmp_path, tests=3)
    outcome = run(sites, **job(C=C), **MASKED)
    rows = pooled([patients(200, 10 + k) for k in range(3)])
    expected = roc_auc_score(rows["outcome"] == "well", features(rows) @ model(outcome).coef[0])
    scores = outcome.report["evaluation"]
    assert scores["auc"] == pytest.approx(expected, abs=2e-3)
    again = evaluate(sites, model(outcome), **MASKED)
    assert (again["secure_aggregation"], again["evaluation"]["auc"]) == (True, scores["auc"])
    assert sum(scores["calibration"]["weight"]) == pytest.approx(600, rel=1e-5)


def in_thirds(folder, **columns):
    tables = ({name: cells[k::3].tolist() for name, cells in columns.items()} for k in range(3))
    return [Site(folder, name, table) for name, table in zip(NAMES, tables, strict=True)]


@pytest.mark.parametrize("event", [0, 1])
@pytest.mark.parametrize("outlier", [1e3, 1e5, 1e7])
def test_an_outlier_does_not_blur_the_summed_histogram(outlier, event, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=900)
    y = (x + rng.logistic(size=900) > 3.5).astype(int)
    x[0], y[0] = outlier, event
    sites = in_thirds(tmp_path, x=x, y=y)
    fitted = model(run(sites, label="y"))
    found = evaluate(sites, fitted, **MASKED)["evaluation"]["auc"]
    assert found == pytest.approx(roc_auc_score(y, x * fitted.coef[0]), abs=3e-3)


@pytest.mark.parametrize("offset", [1e7, 1.7e9])
def test_r2_keeps_its_digits_for_an_outcome_far_from_zero(offset, tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 90))
    sites = in_thirds(tmp_path, x=x, y=offset + x + noise)
    fitted = model(run(sites, label="y"))
    found = evaluate(sites, fitted, **MASKED)["evaluation"]["r2"]
    expected = r2_score(offset + x + noise, x * fitted.coef[0] + fitted.intercept)
    assert found == pytest.approx(expected, abs=1e-6)


def test_an_intercept_alone_can_be_standardised(tmp_path):
    y = np.random.default_rng(0).normal(size=90)
    outcome = run(in_thirds(tmp_path, y=y), formula="y ~ 1", standardize=True, **MASKED)
    assert model(outcome).intercept == pytest.approx(y.mean())


@pytest.mark.parametrize("formula", [None, "~ a + b"])
def test_an_estimators_search_keeps_each_fold_at_three_sites(formula):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(90, 2)), columns=["a", "b"])
    y, weights = X.a + rng.normal(size=90), rng.uniform(1, 2, 90)
    search = functools.partial(rsnag.RidgeCV, alphas=[0.1, 1e4], cv=3, formula=formula)
    plain, masked = search().fit(X, y, weights), search(**MASKED).fit(X, y, weights)
    assert masked.mse_path_ == pytest.approx(plain.mse_path_, rel=1e-5)
    thirds = [[each[k : k + 30] for k in (0, 30, 60)] for each in (X, y, weights)]
    assert search(**MASKED).fit(*thirds).coef_ == pytest.approx(plain.coef_, rel=1e-5)


def test_test_rows_at_two_sites_are_not_summed_and_the_model_is_kept(tmp_path):
    sites = clinics(tmp_path, tests=2)
    report = run(sites, **job(), **MASKED).report
    assert "evaluation" not in report
    assert "masks need test rows at 3 sites" in report["warnings"][0]
    assert sites[2].messages(m.Masked)[-1].payload == m.Payload()  # so nothing could be decoded
    assert all(list(site.out.glob("*/model.npz")) for site in sites)


def test_a_site_whose_rows_all_weigh_nothing_is_not_a_third_site(tmp_path):
    tables = [patients(60, k) for k in range(3)]
    tables[1]["weight"] = [0.0] * 60
    sites = [Site(tmp_path, name, table) for name, table in zip(NAMES, tables, strict=True)]
    with pytest.raises(rsnag.InputError, match="Only 2 of the sites"):
        run(sites, **job("outcome", "weight", weights="weight"), **MASKED)


def test_a_policy_that_demands_masks_refuses_before_anything_is_described(tmp_path):
    sites = clinics(tmp_path, policy=[Policy(), Policy(secure_aggregation=True), Policy()])
    with pytest.raises(rsnag.InputError, match=r"south: .*not masked.*--secure-aggregation"):
        run(sites, **job())
    assert {type(message) for message in sites[1].messages()} == {m.Hello, m.Failure}
    assert run(sites, **job(), **MASKED).report["status"] == "converged"


@pytest.mark.parametrize(
    "request_", [m.Diagonalise(), m.Multiply(), m.Factorise(()), m.Audit(1, True)]
)
def test_an_unmasked_request_within_a_masked_job_is_refused(request_, tmp_path, monkeypatch):
    sites, start = clinics(tmp_path), Cluster.start

    def start_and_pry(self, *arguments):
        start(self, *arguments)
        self.exchange("monitoring", request_, object)

    monkeypatch.setattr(Cluster, "start", start_and_pry)
    with pytest.raises(rsnag.InputError, match="its own numbers, unmasked"):
        run(sites, **job(), **MASKED)
    kinds = m.Diagonal, m.Product, m.Factorisation, m.AuditResult
    assert not any(site.messages(kinds) for site in sites)


def test_an_unmasked_method_within_a_masked_job_is_refused(tmp_path, monkeypatch):
    sites, start = clinics(tmp_path), Cluster.start

    def unmasked(self, starts, half):
        task = replace(starts[0].task, problem=replace(half.problem, is_masked=False))
        start(self, [replace(each, task=task) for each in starts], half)

    monkeypatch.setattr(Cluster, "start", unmasked)
    with pytest.raises(rsnag.RunError, match="not masked as the job is"):
        run(sites, **job(), **MASKED)


def pinned(folder, keys):
    peers = ", ".join(f'{name} = "{as_text(public_bytes(key))}"' for name, key in keys.items())
    (folder / "policy.toml").write_text(f"secure_aggregation = true\npeers = {{ {peers} }}\n")
    return Policy.load(folder / "policy.toml")


def test_pinned_peers_are_accepted_and_reported_and_no_others(tmp_path):
    keys = {name: X25519PrivateKey.generate() for name in (*NAMES, "east")}
    three = {name: keys[name] for name in NAMES}
    policies = [pinned(tmp_path, three)] * 2 + [pinned(tmp_path, {k: keys[k] for k in NAMES[:2]})]
    sites = clinics(tmp_path, policy=policies, key=list(keys.values()))
    assert run(sites, **job(), **MASKED).report["masking"]["keys"] == "pinned"
    private = [key.private_bytes_raw() for key in keys.values()]
    assert not any(secret in site.sent for site in sites for secret in private)

    impostor = Site(tmp_path, "west", patients(80, 7), key=keys["east"])
    for others in ([impostor], [sites[2], Site(tmp_path, "east", patients(80, 8))]):
        sites[0].frames.clear()
        with pytest.raises(
            rsnag.InputError, match=r"the key offered for '(west|east)' is not among"
        ):
            run([*sites[:2], *others], **job(), **MASKED)
        assert not sites[0].messages(m.Description)

    sites = clinics(tmp_path, policy=[pinned(tmp_path, keys)] * 3, key=list(keys.values()))
    with pytest.raises(rsnag.InputError, match="its peer 'east' is not in the job"):
        run(sites, **job(), **MASKED)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('secure_aggregation = "yes"', "must be true or false"),
        ('peers = ["a"]', "a table of names and public keys"),
        ('peers = { a = "short" }', "the peer 'a' has no public key"),
        (f'peers = {{ a = "{as_text(bytes(32))}" }}', "at least 2 other sites"),
    ],
)
def test_a_bad_rule_is_explained(text, words, tmp_path):
    (tmp_path / "policy.toml").write_text(text)
    with pytest.raises(rsnag.InputError, match=words):
        Policy.load(tmp_path / "policy.toml")


def test_a_key_is_made_once_for_its_owner_alone_and_its_public_half_is_shown(tmp_path):
    site, path = Site(tmp_path, "north", patients(60)), tmp_path / "keys" / "north.key"
    arguments = "work", "--key", path, "--preview", "--connect", "127.0.0.1:1"
    alone, with_data = command(*arguments), command(*arguments, site.path, "--label", "outcome")
    (shown,) = re.findall(r'= "(\S{44})"', alone.stdout)
    assert shown in with_data.stdout
    assert "only summed over all sites" in with_data.stdout
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    path.write_text("not a key")
    refusal = command(*arguments)
    assert (refusal.returncode, path.read_text()) == (2, "not a key")
    assert "does not hold a site's key" in refusal.stderr


def test_an_older_worker_is_told_which_release_masks_need(tmp_path, monkeypatch):
    sites, hello = clinics(tmp_path), Site.hello

    def older(self):
        return wire.encode_up(0, replace(wire.decode_up(hello(self))[1], revision=1))

    monkeypatch.setattr(Site, "hello", older)
    with pytest.raises(rsnag.InputError, match=r"--secure-aggregation needs release 0\.3\.0"):
        run(sites, **job(), **MASKED)
