"""The generalised linear models on Dask, against the same fits in memory."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from tests.support.families import FAMILIES, MEANS, OF_TRIALS, make, sample
from tests.support.partitions import lazy

ALL = [*FAMILIES, "binomial", *OF_TRIALS]


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"l1_ratio": 0.0, "fit_intercept": False},
        {"l1_ratio": 0.5, "penalty_weights": [0, 1, 2, 0.5, 0, 1, 3, 1]},
    ],
    ids=["lasso", "ridge", "weighted"],
)
@pytest.mark.parametrize("family", ALL)
def test_a_fit_has_the_optimum_of_one_machine_and_a_true_gap(family, params):
    X, y, weights, offset = data = sample(family)
    best = make(family, tol=1e-13, **params).fit(*data)
    for tol, stored in (0.1, sparse.csr_matrix(X)), (1e-9, X):
        model = make(family, tol=tol, **params).fit(
            *lazy(stored, y), weights, *lazy(offset, rows=7)
        )
        assert -1e-12 < model.objective_ - best.objective_ <= model.dual_gap_ + 1e-12
        assert model.dual_gap_ <= tol * model.objective_
    np.testing.assert_allclose(model.predict(X, offset), best.predict(X, offset), atol=1e-3)
    assert model.n_iter_ < 45


@pytest.mark.parametrize("family", ALL)
def test_predictions_and_scores_take_a_lazy_offset(family):
    X, y, weights, offset = data = sample(family)
    model = make(family).fit(*data)
    predicted = model.predict(*lazy(X), offset=lazy(offset, rows=7)[0])
    assert predicted.chunks == ((30, 30),)
    np.testing.assert_allclose(predicted.compute(), model.predict(X, offset))
    assert model.score(*lazy(X, y), weights, offset) == pytest.approx(model.score(*data))


@pytest.mark.parametrize("family", ALL[1:])
@pytest.mark.parametrize("case", ["sorted", "large offset", "outlier", "units", "no penalty"])
def test_hard_data_gives_the_model_of_one_machine(family, case):
    X, y, _, offset = sample(family, n=90)
    model = make(family, alpha=0 if case == "no penalty" else 0.01, tol=1e-8)
    if case == "sorted":
        X, y, offset = (a[np.argsort(y)] for a in (X, y, offset))
    elif case == "large offset":
        offset = 5 * offset + 1000
    elif case == "outlier" and family not in ("binomial", *MEANS):
        y[5] = 1e6
    elif case == "units" and family not in ("binomial", *MEANS):
        y, model.alpha = 1e3 * y, 0.01 * 1e3 ** {"poisson": 1, "tweedie": 0.7}.get(family, 0)
    expected = clone(model).fit(X, y, offset=offset).objective_
    assert model.fit(*lazy(X, y), offset=offset).objective_ == pytest.approx(expected, rel=1e-7)


def test_fitting_one_huge_count_does_not_end_an_unpenalised_fit():
    X, y, _, _ = sample("poisson")
    expected = make("poisson", alpha=0).fit(X[1:], y[1:])
    X, y[0] = np.c_[X, np.arange(60) == 0], 1e9
    model = make("poisson", alpha=0).fit(*lazy(X, y))
    np.testing.assert_allclose(model.coef_[:-1], expected.coef_, atol=0.01)


@pytest.mark.parametrize("family", ALL)
def test_a_warm_start_saves_rounds(family):
    model, data = make(family, tol=1e-8, warm_start=True), lazy(*sample(family))
    assert model.fit(*data).n_iter_ > model.fit(*data).n_iter_


@pytest.mark.parametrize(
    "params", [{"alpha": 0, "tol": 1e-2}, {"penalty_weights": [0] + [1] * 7, "tol": 1e-14}]
)
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_unpenalised_features_that_separate_rows_warn(family, params):
    X, y, _, _ = sample(family)
    X[:, 0] = (y == 0) & (np.arange(len(y)) < 20)
    with pytest.warns(ConvergenceWarning, match="separate some rows"):
        assert not make(family, **params).fit(*lazy(X, y)).converged_


def test_bad_rows_are_refused():
    X, y, _, offset = sample("poisson")
    for target, shift, message in [
        (np.where(np.arange(60) == 32, -1, y), None, "row 2 of a partition"),
        (0 * y, None, "zero in every row"),
        (y, 1000 * offset, "overflows"),
        (y, offset[1:], "inconsistent"),
    ]:
        with pytest.raises(ValueError, match=message):
            make("poisson").fit(*lazy(X, target), offset=shift)
    with pytest.raises(ValueError, match="two classes"):
        make("binomial").fit(*lazy(X, np.arange(60) % 3), offset=offset)


@pytest.mark.parametrize("family", ["gaussian", "huber", "poisson", "binomial"])
def test_a_column_of_x_is_the_offset(family):
    X, y, weights, offset = data = sample(family)
    expected, joined = make(family, tol=1e-10).fit(*data), lazy(np.c_[X, offset], y)
    model = make(family, tol=1e-10, offset_column=8).fit(*joined, weights)
    np.testing.assert_allclose(model.coef_.ravel(), [*expected.coef_.ravel(), 1], atol=1e-4)
    assert model.score(*joined) == pytest.approx(expected.score(X, y, offset=offset), abs=1e-4)
    with pytest.raises(ValueError, match="needs one here too"):
        make(family).fit(*lazy(X, y), offset=offset).predict(*lazy(X))
