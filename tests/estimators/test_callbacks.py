"""scikit-learn's callbacks, on the versions that have them."""

import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from sklearn import config_context
from sklearn.metrics import get_scorer
from sklearn.pipeline import make_pipeline

from cdlearn import (
    ParallelCDCox,
    ParallelCDElasticNetCV,
    ParallelCDGLM,
    ParallelCDLasso,
    ParallelCDLassoCV,
    ParallelCDLogisticRegression,
    linear_model,
)
from tests.support.data import base_problem, correlated_problem

callback = pytest.importorskip("sklearn.callback")
CAN_REQUEST = hasattr(callback.FitCallback, "get_metadata_routing")
needs_requests = pytest.mark.skipif(not CAN_REQUEST, reason="needs scikit-learn 1.10")


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


class Recorder(callback.FitCallback):
    """Keeps the model at the end of each subtask, and asks for a stop after `limit` of them."""

    def __init__(self, limit=np.inf):
        self.limit, self.models, self.events = limit, [], []

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.events.append("begin")

    def on_fit_task_end(self, estimator, context, *, fitted_estimator):
        self.events.append("end")
        if context.parent is not None:
            self.models.append(fitted_estimator)
        return len(self.models) >= self.limit


def test_a_callback_sees_each_certified_model(entry, solver):
    (X, y), recorder = entry.problem(), Recorder()
    model = entry.make(solver=solver, tol=1e-2).set_callbacks(recorder).fit(X, y)
    subtasks = ["begin", "end"] * len(recorder.models)
    assert recorder.events == ["setup", "begin", *subtasks, "end", "teardown"]
    for seen in recorder.models[0], recorder.models[-1]:
        assert entry.objective_of(seen, X, y) == pytest.approx(seen.objective_)
    entry.assert_same_model(recorder.models[-1], model)


def test_a_callback_can_stop_a_fit_without_a_warning(entry):
    X, y = entry.problem(source=correlated_problem)
    model = entry.make(solver=entry.solvers[1]).set_callbacks(Recorder(limit=2)).fit(X, y)
    assert (model.stop_reason_, model.converged_) == ("callback", False)
    assert entry.objective_of(model, X, y) == pytest.approx(model.objective_)


def test_a_failed_fit_tears_its_callbacks_down():
    (X, y), recorder = base_problem(), Recorder()
    model = ParallelCDLasso(-1).set_callbacks(recorder)
    with pytest.raises(ValueError, match="alpha"):
        model.fit(X, y)
    assert recorder.events[-1] == "teardown"
    assert pickle.dumps(model.set_callbacks()) == pickle.dumps(ParallelCDLasso(-1))


@pytest.mark.parametrize("search", [ParallelCDLassoCV, ParallelCDElasticNetCV])
def test_a_search_tells_of_its_final_fit(search):
    (X, y), recorder = base_problem(), Recorder()
    X = pytest.importorskip("pandas").DataFrame(X, columns=list("abcdef"))
    model = search(alphas=3).set_callbacks(recorder).fit(X, y)
    subtasks = ["begin", "end"] * len(recorder.models)
    assert recorder.events == ["setup", "begin", *subtasks, "end", "teardown"]
    np.testing.assert_allclose(recorder.models[-1].predict(X), model.predict(X))
    stopped = search(alphas=3, solver="plain").set_callbacks(Recorder(limit=1)).fit(X, y)
    assert stopped.stop_reason_ == "callback"


def scorer_of_rows(*names):
    """A callback that scores each model with the metadata that it gets, and keeps the results."""

    class Scorer(Recorder):
        def note(self, X, y, model, metadata):
            self.events.append(sorted(metadata))
            if model is not None:
                self.models.append(model.score(X, y, **metadata))

        if CAN_REQUEST:

            def on_fit_task_end(
                self, estimator, context, *, X, y, fitted_estimator, sample_weight=None, **others
            ):
                self.note(X, y, fitted_estimator, {"sample_weight": sample_weight, **others})

            def get_metadata_routing(self):
                requests = super().get_metadata_routing()
                for name in names:
                    requests.on_fit_task_end.add_request(param=name, alias=True)
                return requests

        else:

            def on_fit_task_end(self, estimator, context, *, X, y, fitted_estimator, metadata):
                self.note(X, y, fitted_estimator, metadata)

    return Scorer()


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("callbacks", [[], [Recorder()]], ids=["none", "one"])
def test_routing_does_not_change_a_weighted_fit(entry, callbacks):
    X, y = entry.problem()
    weights = 1 + np.arange(len(y)) % 3
    model = entry.make().set_callbacks(*callbacks).fit(X, y, sample_weight=weights)
    with config_context(enable_metadata_routing=False):
        entry.assert_same_model(model, entry.make().fit(X, y, sample_weight=weights))


def rows_for(model):
    (X, y), rng = base_problem(), np.random.default_rng(0)
    rows = {"sample_weight": rng.uniform(1, 3, 40), "offset": rng.normal(size=40)}
    if isinstance(model, ParallelCDCox):
        return X, np.c_[np.exp(-y), np.ones(40)], {**rows, "strata": np.arange(40) % 3}
    if isinstance(model, ParallelCDGLM):
        return X, rng.poisson(np.exp(rows["offset"] + X[:, 0])), rows
    if isinstance(model, ParallelCDLogisticRegression):
        return X, y + 3 * rows["offset"] > 3, rows
    is_classifier = isinstance(model, linear_model.LogisticRegression)
    return X, y > 3 if is_classifier else y, {"sample_weight": rows["sample_weight"]}


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize(
    "model",
    [
        ParallelCDGLM(0.01, family="poisson"),
        ParallelCDLogisticRegression(),
        ParallelCDCox(0.05),
        ParallelCDLassoCV(alphas=[0.1]),
        linear_model.LogisticRegression(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_callback_scores_with_the_weights_offset_and_strata_of_the_fit(model):
    X, y, rows = rows_for(model)
    scorer = scorer_of_rows(*rows)
    model.set_callbacks(scorer).fit(X, y, **rows)
    assert scorer.models[-2:] == pytest.approx([model.score(X, y, **rows)] * 2)


@pytest.mark.usefixtures("routing")
def test_classes_that_are_fitted_side_by_side_pass_metadata_too():
    X = np.random.default_rng(0).normal(size=(2000, 100))
    scorer = scorer_of_rows("sample_weight")
    model = ParallelCDLogisticRegression(0.1, n_jobs=2).set_callbacks(scorer)
    scorer.note = lambda X, y, model, metadata: scorer.models.append(metadata["sample_weight"])
    model.fit(X, X[:, :3].argmax(axis=1), np.full(2000, 2.0))
    assert len(scorer.models) > 3
    assert all(weights is not None for weights in scorer.models)


def monitor_of(scoring):
    return callback.ScoringMonitor(**{"scoring_train" if CAN_REQUEST else "scoring": scoring})


def test_scikit_learns_monitor_counts_an_offset_column_and_misses_no_offset_in_silence():
    X, y, rows = rows_for(model := ParallelCDGLM(0.01, family="poisson"))
    name = "neg_mean_poisson_deviance"
    with pytest.raises(ValueError, match=r"offset|routing"):
        model.set_callbacks(monitor_of(name)).fit(X, y, offset=rows["offset"])
    X, monitor = np.c_[X, rows["offset"]], monitor_of(name)
    model.set_params(offset_column=6).set_callbacks(monitor).fit(X, y)
    log = monitor.get_logs()
    last = (log.train_scores if CAN_REQUEST else log.data)[-1]
    assert last["task_name"] == "certificate"
    assert last[name] == pytest.approx(get_scorer(name)(model, X, y))


@needs_requests
@pytest.mark.usefixtures("routing")
def test_the_drop_in_passes_validation_data_to_a_monitor():
    (X, y), monitor = base_problem(), callback.ScoringMonitor(scoring_val="neg_log_loss")
    model = linear_model.LogisticRegression().set_callbacks(monitor)
    model.fit(X[:30], y[:30] > 3, X_val=X[30:], y_val=y[30:] > 3)
    expected = get_scorer("neg_log_loss")(model, X[30:], y[30:] > 3)
    assert monitor.get_logs().val_scores[-1]["neg_log_loss"] == pytest.approx(expected)


@needs_requests
@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("make", [ParallelCDLasso, linear_model.Lasso])
def test_routed_weights_are_requested_by_default_as_by_scikit_learns_estimators(make):
    (X, y), weights = base_problem(), np.arange(40)
    pipeline = make_pipeline(make(0.1)).fit(X, y, sample_weight=weights)
    np.testing.assert_array_equal(pipeline[0].coef_, make(0.1).fit(X, y, weights).coef_)


def test_a_callback_sees_only_models_that_meet_the_constraints():
    (X, y), recorder = base_problem(), Recorder(limit=3)
    model = ParallelCDGLM(family="gamma", constraints=LinearConstraint(np.ones(X.shape[1]), 1, 1))
    model.set_params(tol=0).set_callbacks(recorder).fit(X, np.exp(y / y.std()))
    assert model.stop_reason_ == "callback"
    assert [seen.coef_.sum() for seen in recorder.models] == pytest.approx([1] * 3, abs=1e-14)
