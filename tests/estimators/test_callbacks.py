"""scikit-learn's callbacks, on the versions that have them."""

import pickle

import numpy as np
import pytest

from cdlearn import ParallelCDElasticNetCV, ParallelCDLasso, ParallelCDLassoCV
from tests.support.data import base_problem, correlated_problem

callback = pytest.importorskip("sklearn.callback")


class Recorder:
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
