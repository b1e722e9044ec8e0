"""What every estimator shares: the course of a fit, its report, and the saved format."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier, is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data.dataset import Dataset
from .._input.encoding import encoding_of
from .._input.feature_names import as_made, shown_name
from .._input.gate import (
    is_dask,
    linear_scores,
    read_targets,
    read_training_data,
    refuse_dask,
)
from .._input.memory import require_memory
from .._input.parameters import (
    check_flag,
    check_option,
    check_real,
    check_settings,
    check_verbose,
)
from .._input.per_feature import LevelNames, because_of, feature_names
from .._kernels.stopping import Stopping
from .._solvers.monitor import Solution, merge_histories
from .._solvers.outliers import SWAMPED, SWAMPING, baseline_shares, swamping_row
from .._solvers.settings import Settings
from .._solvers.sweeps.methods import OPTIONS
from .._types import Data, Floats, Self
from .bases import AutoRequestMixin, RegressorMixin
from .callbacks import CallbackSupportMixin, Tasks, with_callbacks
from .dask_methods import lazy_on_dask, scoring_on_dask
from .export import Exportable
from .fields import CommonParameters
from .outputs import OnDemand, SparseRow, dense_rows, stacked
from .progress import Progress
from .saving import SavedEstimator

# From the best to the worst; a fit of several targets reports its worst.
STOP_REASONS = ("tol", "rounding", "callback", "max_iter", "stalled")
SMOOTHINGS = ("nesterov", "forward_backward", "douglas_rachford", "moreau")
SOLVERS = {*OPTIONS, "primal_dual", *SMOOTHINGS, "relative"}


class LinearEstimator(
    CommonParameters, CallbackSupportMixin, Exportable, AutoRequestMixin, SavedEstimator
):
    """A linear model. Subclasses implement `_fit`."""

    # Each solver's name, with the keys that it takes in solver_options.
    _solvers: ClassVar[Mapping[str, Collection[str]]] = OPTIONS
    # Why the solvers of other models do not suit this one.
    _unsuited: ClassVar[str] = "it is made for a term that ties the coordinates together"
    # Whether the coordinates are the samples rather than the features.
    _is_dual: ClassVar[bool] = False
    # The name of the scorer that `score` computes.
    _default_metric: ClassVar[str] = "r2"
    # The parameters that change the loss, which therefore cannot compare their settings.
    _loss_parameters: ClassVar[tuple[str, ...]] = ()
    _has_coef_names = True
    # While it fits for a drop-in class, the estimator that the user made.
    _drop_in: Any = None

    # A parameter of the models that can have very many outputs.
    prune: float | None = None

    # An array, or a CSR matrix under `prune`.
    coef_: Any
    intercept_: float | Floats

    @with_callbacks
    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Never changed or made dense. float32 and float64 are read in place, as are dense
            int8, uint8 and bool by the ParallelCD models. The Lasso, the
            elastic net, logistic and ridge regression, the SVM and Kaczmarz's method also take
            a Dask array or data frame, and never gather it. `n_iter_` then counts rounds.
            A data frame in memory may have categorical and string columns.
        y : array-like of shape (n_samples,)
            Regressors also take (n_samples, n_targets), and fit each target on its own.
            Classifiers also take a 0/1 matrix of shape (n_samples, n_labels), and fit each label
            on its own. Either matrix may be sparse.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. Integers act as repeated rows.

        Returns
        -------
        self
        """
        return self._fit_rows(X, y, sample_weight)

    def _fit_rows(self, X: Data, y: Data, sample_weight: Data, **per_row: Data) -> Self:
        """The course of a fit. A `fit` with further arguments passes them on as `per_row`."""
        started = time.perf_counter()
        per_row = {name: values for name, values in per_row.items() if values is not None}
        self._check_solver()
        check_flag(self.warm_start, "warm_start")
        if self.prune is not None:
            check_real(self.prune, "prune")
        verbose, tasks = check_verbose(self.verbose), Tasks(self, X, y, sample_weight, **per_row)
        with (
            self._all_or_nothing(),
            closing(Progress(shown_name(self), verbose, tasks)) as progress,
        ):
            self._begin_fit(X)
            if is_dask(X):
                solutions, data = self._fit_on_dask(X, y, sample_weight, progress, per_row)
            else:
                refuse_dask(X, y, sample_weight)
                data, y = self._read(X, y, sample_weight)
                self._require_memory(data, y)
                data.per_row = self._read_per_row(data.n_samples, per_row)
                settings = self._settings(data)
                settings = replace(settings, observer=progress if progress.is_wanted else None)
                progress.tol = settings.tol
                solutions = self._fit(data, y, settings)
                if (row := self._swamping_row(data, X, y)) is not None:
                    solutions = [each.unproven(SWAMPED.format(f"{row} of X")) for each in solutions]
            solutions = [self._judged(s, data, y, k) for k, s in enumerate(solutions)]
        self._report(solutions, data, started)
        tasks.end()
        return self

    def _begin_fit(self, X: Data) -> None:
        """Forget what describes the last fit, and might not be set again by this one."""
        vars(self).pop("_label_format", None)

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        """An estimator that has a distributed method passes X, y and the rest to a `DaskFit`."""
        refuse_dask(inputs[0])
        raise NotImplementedError

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A failed or interrupted fit must not leave parts of two models behind."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _show_iterates(self, settings: Settings, data: Dataset, mean: float | None) -> None:
        """Let callbacks see the one model being fitted. A classifier has no `mean` of y."""

        def attributes_of(coef: Floats, offset: float) -> dict[str, Any]:
            intercept: Any = self._intercept(data, coef, offset + (mean or 0.0))
            coef = self._with_offset_column(coef)
            if mean is None:
                coef, intercept = coef[None], np.array([intercept])
            return {**self._coef_attributes(data, coef), "intercept_": intercept}

        if isinstance(settings.observer, Progress):
            settings.observer.attributes_of = attributes_of

    def _expect_models(self, settings: Settings, n_models: int) -> None:
        """Let the progress bar span all the models of this fit."""
        if isinstance(settings.observer, Progress):
            settings.observer.n_models = n_models

    def _n_coefs(self, data: Dataset) -> int:
        return data.n_features

    def _coef_attributes(self, data: Dataset, coefs: Any) -> dict[str, Any]:
        """What a model with these coefficients needs to predict, but for its intercept."""
        return {"coef_": coefs}

    def _intercept(self, data: Dataset, coef: Floats, centred_intercept: float) -> float:
        """The intercept on X, given the solver's."""
        return data.intercept(coef, centred_intercept)

    def _pass_size(self, data: Dataset, share: float = 1.0) -> int:
        """How many values a pass over this share of the rows reads. It decides if threads pay."""
        return int(share * data.columns.source.stored.n_stored)

    def _with_offset_column(self, coefs: Floats) -> Floats:
        """The solver's coefficients, with that of any column of X that is an offset."""
        return coefs

    def _check_solver(self) -> None:
        if isinstance(self.solver, str) and self.solver in SOLVERS - set(self._solvers):
            reason = self._unsuited
            if self.solver not in (*OPTIONS, "primal_dual"):
                reason = "it is made for the losses and penalties of CompositeCDRegressor"
            raise ValueError(
                f"solver={self.solver!r} does not suit {type(self).__name__}: {reason}. "
                f"Use one of {', '.join(map(repr, self._solvers))}."
            )
        check_option(self.solver, "solver", self._solvers)

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        """The data through the input gate, and y as `_fit` takes it."""
        return read_training_data(self, X, y, sample_weight, by_columns=not self._is_dual), y

    def _require_memory(self, data: Dataset, y: Data) -> None:
        """The gate has allowed for one output. Pruned coefficients take little room."""
        if (n_outputs := self._n_outputs(y)) > 2 and self.prune is None:
            is_coupled = getattr(self, "_is_multinomial", False)
            require_memory(data.n_samples, data.n_features, n_outputs, is_coupled)

    def _n_outputs(self, y: Data) -> int:
        shape: Any = getattr(y, "shape", ())
        return shape[1] if len(shape) == 2 else len(getattr(self, "classes_", [0]))

    def _read_per_row(self, n_samples: int, per_row: dict[str, Data]) -> dict[str, Any]:
        """Those further arguments of `fit` that were given, as checked arrays."""
        return {}

    @property
    def _offset_index(self) -> int | None:
        """The column of X that is the offset, in a model that may have one."""
        return None

    def _offset(self, data: Dataset) -> Floats | None:
        """The known term of each row's linear predictor."""
        return None

    def _set_model(self, coefs: Floats, intercepts: Floats, y_ndim: int) -> None:
        """Set `coef_` and `intercept_`, from a row and an entry for each output."""
        raise NotImplementedError

    def _pruned(self, coefs: Any) -> Any:
        """Rows of coefficients as `prune` wants them. Sparse ones have been pruned already."""
        if self.prune is None or sparse.issparse(coefs):
            return coefs
        return stacked([SparseRow.of(row, self.prune) for row in coefs], coefs.shape[1])

    def _row_weights(self, y: Data, sample_weight: Floats | None) -> Floats | None:
        """The weights that the loss has, given y as `_read` returns it."""
        return sample_weight

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        """Check y and the model's own parameters, solve, and set `coef_` and `intercept_`."""
        raise NotImplementedError

    def _settings(self, data: Dataset) -> Settings:
        coordinates = (data.n_samples, "sample") if self._is_dual else (data.n_features, "feature")
        return check_settings(self, *coordinates, self._solvers[self.solver])

    def _guesses(self, name: str, n_models: int, size: int) -> Sequence[Floats | None]:
        """The rows of a fitted attribute under a warm start, if it has the right shape."""
        previous = getattr(self, name, None) if self.warm_start else None
        if previous is not None and sparse.issparse(previous):
            previous = previous.tocsr()
            if previous.shape == (n_models, size) and np.isfinite(previous.data).all():
                return dense_rows(previous)
        elif previous is not None:
            rows = np.array(previous, dtype=np.float64, ndmin=2, order="C")
            if rows.shape == (n_models, size) and np.isfinite(rows).all():
                return list(rows)
        return [None] * n_models

    def _judged(self, solution: Solution, data: Dataset, y: Data, k: int) -> Solution:
        """A stop at the rounding floor is a stall if rounding hides what model k could gain."""
        certificate, stopping = solution.certificate, Stopping(self.tol)
        if solution.stop_reason != "rounding" or stopping.is_resolved(certificate):
            return solution
        if stopping.is_resolved(certificate, *self._baseline_shares(data, y, k)):
            return solution
        return solution.unproven(self._hidden_by_rounding(certificate.floor))

    def _hidden_by_rounding(self, floor: float) -> str:
        return (
            f"Rounding errors of up to {floor:.2g} hide what the model could gain, so it may be "
            "wrong. Drop or rescale any huge values in y, X or sample_weight."
        )

    def _swamping_row(self, data: Dataset, X: Data, y: Data) -> int | None:
        if not data.has_square_above(SWAMPING**2):
            return None

        def scores(coefs: Floats) -> Floats:
            products = linear_scores(self, X, coefs).T
            return (products if data.weights is None else products * (data.weights > 0)).T

        unit = np.std(read_targets(self, y, data.n_samples)) if is_regressor(self) else 1.0
        coefs = self.coef_
        if self._offset_index is not None:
            coefs = coefs.toarray() if sparse.issparse(coefs) else coefs
            coefs = coefs - self._with_offset_column(np.zeros_like(coefs))
        return swamping_row(data.columns.squared_norms, scores, coefs, float(unit))

    def _baseline_shares(
        self, data: Dataset, y: Data, k: int, degree: int = 2
    ) -> tuple[float, float]:
        """For model k, whose loss grows like this power of the residual."""
        if not isinstance(data, Dataset):
            # The summary of a Dask collection.
            return data.baseline_shares(k, degree)
        if sparse.issparse(y):
            return baseline_shares(data, dense_rows(y.T)[k % y.shape[1]], degree)
        rows = np.asarray(y).reshape(data.n_samples, -1)
        if is_classifier(self):
            rows = np.where(rows == k, 1, -1)
        return baseline_shares(data, rows[:, k % rows.shape[1]].astype(np.float64), degree)

    def _report(self, solutions: list[Solution], data: Dataset, started: float) -> None:
        self._record(solutions, data, started)
        if self.stop_reason_ in ("max_iter", "stalled"):
            message = self._opening + self._shortfall(solutions, data)
            warnings.warn(message, ConvergenceWarning, stacklevel=5)

    def _record(self, solutions: list[Solution], data: Dataset, started: float) -> None:
        certificates = [solution.certificate for solution in solutions]
        self.objective_ = float(sum(c.objective for c in certificates))
        self.dual_gap_ = float(sum(c.gap for c in certificates))
        self.stationarity_ = float(np.fmax.reduce([c.stationarity for c in certificates]))
        self.n_iter_ = max(solution.n_epochs for solution in solutions)
        self.history_ = merge_histories([solution.history for solution in solutions], started)
        self.stop_reason_ = max((s.stop_reason for s in solutions), key=STOP_REASONS.index)
        self.converged_ = self.stop_reason_ in ("tol", "rounding")
        self.solver_ = self.solver
        self.methods_ = tuple(dict.fromkeys(name for s in solutions for name in s.methods))
        self.sampling_, self.batch_size_, self.relaxation_ = solutions[0].choices
        self.n_threads_ = data.n_threads

    @property
    def _opening(self) -> str:
        return getattr(self._drop_in, "_shortfall_opening", "")

    def _cure(self, name: str) -> str:
        """The advice to raise a limit, which a drop-in may not have."""
        if hasattr(as_made(self), name):
            return f"raise {name}"
        return f"use cdlearn's own estimator for this model, and raise its {name}"

    def _shown(self, name: str) -> float:
        """A limit as the user set it, unless that was left to us."""
        given = getattr(self._drop_in, name, None)
        return getattr(self, name) if given is None or given < 0 else given

    def _shortfall(self, solutions: list[Solution], data: Dataset) -> str:
        """How far the fit fell short, the likely cause and the cure."""
        if cause := max(solution.cause for solution in solutions):
            features = dict.fromkeys(j for s in solutions if s.cause == cause for j in s.features)
            blame = because_of(list(features), feature_names(self, data))
            return f"{shown_name(self)} cannot converge{blame}. {cause}"
        worst = next(s.certificate for s in solutions if s.stop_reason == self.stop_reason_)
        is_capped = self.stop_reason_ == "max_iter"
        event = f"stopped at max_iter={self._shown('max_iter')}" if is_capped else "stalled"
        tol = self._shown("tol")
        if math.isnan(worst.gap):
            reached = f"stationarity {worst.stationarity:.2g} (tol={tol:g}"
            reached += ")" if tol == self.tol else f" asks for {self.tol:.2g})"
        else:
            reached = (
                f"a duality gap of {worst.gap:.2g}, where tol={tol:g} asks for "
                f"{worst.allowed(self.tol):.2g}"
            )
            if tol == self.tol:
                reached += (
                    ": that share of the objective or, if smaller, of its gain over zero "
                    "coefficients"
                )
        if not is_capped and Stopping(self.tol).blames_rounding(worst):
            advice = self._hidden_by_rounding(worst.floor)
        else:
            advice = self._advice(data, self._cure("max_iter" if is_capped else "tol"))
        return f"{shown_name(self)} {event} with {reached}. {advice}"

    def _advice(self, data: Dataset, cure: str) -> str:
        if self.solver != "auto":
            return f"solver={self.solver!r} is slow on correlated data: use 'auto', or {cure}."
        names, is_measured = feature_names(self, data), data.columns.norms > 0
        if isinstance(names, LevelNames):
            if names.columns and not names.dropped and np.all(getattr(self, "alpha", 0) == 0):
                return (
                    "A categorical column's levels sum to one, which makes them collinear where "
                    f"there is no penalty: set drop_first=True, or {cure}."
                )
            # A rare level has a small norm, but no scale to mend.
            is_measured &= [name not in names.columns for name in names]
        norms = data.columns.norms[is_measured]
        if (spread := norms.max() / norms.min() if len(norms) else 1.0) > 100:
            ends = np.flatnonzero(is_measured)[[norms.argmin(), norms.argmax()]]
            which = "" if names is None else ", from {!r} to {!r}".format(*(names[j] for j in ends))
            return (
                f"Feature scales differ by a factor of {spread:.2g}{which}: put a StandardScaler "
                f"before it, or {cure}."
            )
        return f"Correlated features converge slowly: regularise more, or {cure}."

    @property
    def feature_importances_(self) -> Floats:
        """After a fit on categories, the Euclidean norm of each column's coefficients."""
        if (encoding := encoding_of(self)) is None or not hasattr(self, "coef_"):
            raise AttributeError("feature_importances_ needs a fit on categories. Use coef_.")
        rows = dense_rows(self.coef_.reshape(-1, self.coef_.shape[-1]))
        squares = sum(np.square(row) for row in rows)
        return np.sqrt([np.sum(np.take(squares, span)) if span else 0 for span in encoding.spans])

    def _decision(self, X: Data) -> Floats:
        check_is_fitted(self, "coef_")
        return linear_scores(self, X, self.coef_) + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LinearRegressor(RegressorMixin, LinearEstimator):
    """A regressor with one model for each target. Subclasses implement `_fit_targets`."""

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        """For centred targets, the coefficients as rows, and the solvers' results.

        The targets of a sparse y are made as they are asked for.
        """
        raise NotImplementedError

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        y = read_targets(self, y, data.n_samples, may_be_sparse=True)
        is_sparse = sparse.issparse(y)
        columns = dense_rows(y.T if is_sparse else np.ascontiguousarray(y.reshape(len(y), -1).T))
        means = [0.0] * len(columns)

        def centred(k: int) -> Floats:
            target, means[k] = self._centre(data, columns[k])
            return target

        targets: Sequence[Floats] = OnDemand(centred, len(columns))
        targets = targets if is_sparse else targets[:]
        if len(targets) == 1:
            self._show_iterates(settings, data, means[0])
        coef, solutions = self._fit_targets(data, targets, settings)
        fits = zip(dense_rows(coef), means, solutions, strict=True)
        intercept = np.array([self._intercept(data, w, mean + s.intercept) for w, mean, s in fits])
        self._set_model(coef, intercept, y.ndim)
        return solutions

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        data, y = super()._read(X, y, sample_weight)
        if sparse.issparse(y):
            # Judging a target looks up its column again.
            y = read_targets(self, y, data.n_samples, may_be_sparse=True)
        return data, y

    def _is_lean(self, targets: Sequence[Floats]) -> bool:
        """Whether the targets or their coefficients must not all be dense at once."""
        return self.prune is not None or isinstance(targets, OnDemand)

    def _centre(self, data: Dataset, y: Floats) -> tuple[Floats, float]:
        """One target less a constant that the intercept takes up, and that constant."""
        return data.centre_target(y)

    def _set_model(self, coefs: Floats, intercepts: Floats, y_ndim: int) -> None:
        """The shapes are those of Ridge."""
        self.coef_ = coefs[0] if self.prune is None and len(coefs) == 1 else self._pruned(coefs)
        self.intercept_ = intercepts if y_ndim == 2 and self.fit_intercept else intercepts[0]

    @lazy_on_dask
    def predict(self, X: Data) -> Floats:
        """Predict X @ coef_.T + intercept_, or with a kernel its form in `dual_coef_`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        return self._decision(X)

    def _decision(self, X: Data) -> Floats:
        scores = super()._decision(X)
        # A pruned `coef_` has two axes even for one target.
        return scores.ravel() if sparse.issparse(self.coef_) and scores.shape[1] == 1 else scores

    score = scoring_on_dask(RegressorMixin.score)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
