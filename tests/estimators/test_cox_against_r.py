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
