"""Models saved by earlier versions open whole. The files in tests/saved are never regenerated.

Each holds the fitted model, its X, its predictions, and the names of its attributes.
saved/write.py adds those of a release, and its public signatures.
"""

import json
import pickle
from inspect import Parameter, signature
from pathlib import Path
from pkgutil import resolve_name

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import cdlearn

FOLDER = Path(__file__).with_name("saved")
FILES = sorted(FOLDER.glob("*.joblib"))


def files(*patterns, but=""):
    paths = [path for pattern in patterns for path in sorted(FOLDER.glob(pattern))]
    paths = [path for path in paths if not (but and path.match(but))]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def load(path):
    saved = joblib.load(path)
    X = pd.DataFrame(saved["X"], columns=saved["columns"]) if saved.get("columns") else saved["X"]
    if saved.get("levels"):
        kinds = {name: pd.CategoricalDtype(levels) for name, levels in saved["levels"].items()}
        X = X.infer_objects().astype(kinds)
    return saved["model"], X, saved["y"], saved


def test_every_estimator_has_a_saved_model():
    estimators = {name for name in cdlearn.__all__ if name[0].isupper()}
    assert {path.stem.split("-")[0] for path in FILES} >= estimators


@files("*.joblib", but="*-network*")
@pytest.mark.filterwarnings("error:X has feature names", "error:X does not have valid feature")
def test_a_saved_model_predicts_as_it_did_and_can_be_refitted(path):
    model, X, y, saved = load(path)
    per_row = saved.get("per_row", {})
    offset = {"offset": per_row["offset"]} if per_row else {}
    assert set(saved["attributes"]) <= vars(model).keys()
    for opened in model, pickle.loads(pickle.dumps(model)):
        scores = getattr(opened, "decision_function", opened.predict)
        # A kernel's score sums terms that cancel, and whose last bits depend on the processor.
        atol = 1e-12 * ("-kernel_" in path.stem)
        np.testing.assert_allclose(scores(X, **offset), saved["predictions"], 1e-12, atol)
    if hasattr(model, "classes_") and "predicted" in saved:
        np.testing.assert_array_equal(model.predict(X, **offset), saved["predicted"])
    if "probabilities" in saved:
        np.testing.assert_allclose(model.predict_proba(X, **offset), saved["probabilities"], 1e-9)
    refitted, score = clone(model).fit(X, y, **per_row), model.score(X, y, **per_row)
    assert refitted.score(X, y, **per_row) > 0.5
    assert refitted.score(X, y, **per_row) == pytest.approx(score, abs=0.05)
    # The null model of a GLM's score has since gained the offset.
    if "score" in saved and not (offset and "GLM" in repr(model)):
        assert score == pytest.approx(saved["score"])
    public = [name for name in vars(refitted) if name[0] != "_"]
    assert [name for name in public if not hasattr(model, name)] == []


@files("*-network*")
def test_a_saved_network_scores_as_it_did_and_can_be_refitted(path):
    model, X, _, saved = load(path)
    assert set(saved["attributes"]) <= vars(model).keys()
    np.testing.assert_allclose(model.mahalanobis(X), saved["distances"], rtol=1e-12)
    assert model.score(X) == pytest.approx(saved["score"])
    refitted = clone(model).fit(X)
    np.testing.assert_allclose(refitted.precision_, model.precision_, atol=0.02)
    assert [name for name in vars(refitted) if name[0] != "_" and not hasattr(model, name)] == []


@files("DualCDSV*-19aa12f-*", "DualCDRidge-8a0a4c9-*", "DualCDSVM.joblib")
def test_a_model_older_than_kernels_is_linear_and_can_be_given_one(path):
    model, X, y, _ = load(path)
    assert (model.kernel, model.gamma) == ("linear", "scale")
    assert "coef_" in dir(model)
    fresh = clone(model.set_params(kernel="rbf", solver="auto")).fit(X, y)
    assert model.fit(X, y).objective_ == pytest.approx(fresh.objective_, rel=1e-4)
    assert not hasattr(model, "coef_")


@files("*_rules.*")
def test_a_saved_search_gives_the_models_of_its_rules(path):
    model, X, _, saved = load(path)
    assert not np.allclose(*saved["rules"].values())
    for rule, predictions in saved["rules"].items():
        np.testing.assert_allclose(model.estimator_at(rule).predict(X), predictions, rtol=1e-9)


@files("*-strata.*")
def test_saved_survival_curves_are_as_they_were(path):
    model, X, _, saved = load(path)
    curves = model.predict_survival_function(X, [0.01, 0.1], **saved["per_row"])
    np.testing.assert_allclose(curves, saved["curves"], rtol=1e-12)


@files("ParallelCDGLM-*-offset.*")
def test_a_model_that_did_not_record_its_offset_still_predicts_a_rate_without_one(path):
    model, X, _, saved = load(path)
    rates = saved["predictions"] / np.exp(saved["per_row"]["offset"])
    np.testing.assert_allclose(model.predict(X), rates)


@files("*CV-*-alphas_given.*")
def test_a_saved_search_drops_the_eps_that_it_ignored(path):
    assert load(path)[0].eps is None


@files("*-huber.*")
def test_a_saved_huber_model_keeps_the_threshold_that_was_its_default(path):
    model = load(path)[0]
    assert model.delta == 1
    np.testing.assert_array_equal(model.delta_, [1, 1])


@files("ParallelCDLasso.joblib", "ParallelCDLassoCV.joblib", "DualCDSVM-8a0a4c9*")
def test_a_model_older_than_methods_names_none(path):
    assert load(path)[0].methods_ == ()


@files("*-warm_*", "*-classes.*", "*-targets.*", "*-groups.*", "*-scad.*")
def test_a_saved_model_is_a_warm_start(path):
    model, X, y, _ = load(path)
    before, cold = model.coef_, clone(model).set_params(tol=1e-6).fit(X, y)
    assert model.set_params(tol=1e-6).fit(X, y).n_iter_ <= 2 < cold.n_iter_
    np.testing.assert_allclose(model.coef_, before, atol=1e-3)


@files("*-stream.*")
def test_a_saved_stream_goes_on_as_it_would_have(path):
    model, X, y, saved = load(path)
    model.partial_fit(X[:9] + 1, y[:9])
    np.testing.assert_allclose(model.predict(X), saved["continued"], rtol=1e-10)


@files("*-mask*")
def test_a_saved_mask_still_lays_out_the_weights(path):
    model = load(path)[0]
    np.testing.assert_array_equal(model.coef_image_[:, model.mask], model.coef_)
    assert not model.coef_image_[:, ~model.mask].any()


@files("*-names.*", "*-graph.*", "*-ratios.*", "*-search.*")
def test_saved_feature_names_are_still_checked(path):
    model, X, _, _ = load(path)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(X[X.columns[::-1]])


def takes_every_call_of(old, new):
    """Whether parameters have kept their places, kinds and defaults, and new ones are optional."""
    in_order = [p for p in old.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    added = [p for name, p in new.items() if name not in old and p.kind not in variadic]
    return (
        [p.name for p in in_order] == list(new)[: len(in_order)]
        and all(n in new and new[n].replace(annotation=p.empty) == p for n, p in old.items())
        and all(p.default is not p.empty for p in added)
    )


# The defaults that have changed on purpose. CHANGELOG.md has the upgrade step of each.
LOGISTIC = (
    "C={!r}, l1_ratio=0.0, dual={!r}, tol=0.0001, fit_intercept=True, intercept_scaling={!r}, "
    "class_weight=None, random_state=None, solver={!r}"
)
NEW_DEFAULTS = {
    "cdlearn.linear_model:LogisticRegression": (
        LOGISTIC.format(1.0, False, 1, "lbfgs"),
        LOGISTIC.format(*["deprecated"] * 3, "auto"),
    ),
    "cdlearn:ParallelCDGLM": ("delta=1.0", "delta=None"),
    "cdlearn:ParallelCDCox.predict_survival_function": ("times,", "times=None,"),
    "cdlearn:DualCDRidgeCV": ("alphas=(0.1, 1.0, 10.0)", "alphas=30"),
    **{
        f"cdlearn:{name}": ("eps=0.001", "eps=None")
        for name in ("lasso_path", "enet_path", "ParallelCDLassoCV", "ParallelCDElasticNetCV")
    },
}


@files("signatures-*.json")
def test_public_signatures_only_grow(path):
    changed = []
    for name, text in json.loads(path.read_text()).items():
        text = text.replace(*NEW_DEFAULTS.get(name, ("", "")))
        old, new = signature(eval(f"lambda {text[1:-1]}: None")), signature(resolve_name(name))
        if not takes_every_call_of(old.parameters, new.parameters):
            changed.append(f"{name}{text} is now {new}")
    assert changed == []
