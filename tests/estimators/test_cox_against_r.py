"""Cox's model gives the answers of R's coxph, survfit and glmnet."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdlearn import ParallelCDCox
from tests.support.reference import reference

R = reference("coxph")
X, ROWS = R["X"], {name: R[name] for name in ("sample_weight", "offset", "strata")}
each_fit = pytest.mark.parametrize("case", R["fits"])


def fitted(case):
    form, ties, kind = case.split()
    y, rows = R["y"] if form == "intervals" else R["y"][:, 1:], ROWS if kind == "full" else {}
    return ParallelCDCox(alpha=0, ties=ties, tol=1e-14).fit(X, y, **rows), y, rows


@each_fit
def test_coefficients_concordance_and_curves(case):
    (model, y, rows), expected, some = fitted(case), R["fits"][case], [0, -6, -1]
    assert_allclose(model.coef_, expected["coef"], atol=1e-7)
    assert model.score(X, y, **rows) == pytest.approx(expected["concordance"], abs=1e-10)
    own = {name: values[some] for name, values in rows.items() if name != "sample_weight"}
    for name in "survival", "cumulative_hazard":
        predict = getattr(model, f"predict_{name}_function")
        assert_allclose(predict(X[some], R["times"], **own), expected[name], rtol=1e-6)
        assert_allclose([f(R["times"]) for f in predict(X[some], **own)], expected[name], rtol=1e-6)


@pytest.mark.parametrize(("name", "l1_ratio"), [("lasso", 1), ("elastic_net", 0.5)])
def test_penalised_fits_to_intervals(name, l1_ratio):
    for alpha, expected in zip(R["alphas"], R[name], strict=True):
        model = ParallelCDCox(alpha, l1_ratio=l1_ratio, tol=1e-12).fit(X, R["y"], **ROWS)
        assert_allclose(model.coef_, expected, atol=1e-5)
        assert np.array_equal(model.coef_ == 0, expected == 0)


@each_fit
@pytest.mark.parametrize("cov", ["model", "robust", "cluster"])
def test_standard_errors(case, cov):
    model, y, rows = fitted(case)
    table = model.coef_table(X, y, **rows, cov=cov, clusters=R["id"] if cov == "cluster" else None)
    assert_allclose(table["se"], R["fits"][case][cov], rtol=1e-6)


def test_intervals_cover_the_truth_as_often_as_they_say():
    """Subjects enter late, and a treatment begins for some while they are followed."""
    rng, n, truth, covered = np.random.default_rng(0), 200, np.array([0.5, -0.4]), []
    for _ in range(400):
        x, entry = rng.standard_normal(n), rng.random(n)
        begins = entry + rng.exponential(size=n)
        starts, ends = np.r_[entry, begins], np.r_[begins, begins + 1]
        X = np.c_[np.r_[x, x], np.repeat([0, 1], n)]
        deaths = starts + rng.exponential(np.exp(-X @ truth))
        is_alive = np.r_[np.ones(n, bool), deaths[:n] > begins]
        X, y = X[is_alive], np.c_[starts, np.minimum(deaths, ends), deaths <= ends][is_alive]
        model, subjects = ParallelCDCox(alpha=0).fit(X, y), np.flatnonzero(is_alive) % n
        tables = model.coef_table(X, y), model.coef_table(X, y, cov="cluster", clusters=subjects)
        covered.append([(table["lower"] < truth) & (truth < table["upper"]) for table in tables])
    assert_allclose(np.mean(covered, axis=(0, 2)), 0.95, atol=0.02)
