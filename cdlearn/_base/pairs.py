"""One class against another: a model for each pair of classes, and their votes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import Tags

from .._data.dataset import Dataset
from .._input.label_matrices import is_label_matrix
from .._input.parameters import check_option
from .._solvers.monitor import Solution
from .._solvers.pool import side_by_side
from .._solvers.settings import Settings
from .._types import Data, Floats, Indices
from .classifier import CERTAIN, BinaryModel, LinearClassifier
from .outputs import SparseRow, stacked

# The fit of a pair with fewer values is mostly Python, where threads only wait for each other.
SMALL_PAIR = 50_000


class PairwiseClassifier(LinearClassifier):
    """A dual classifier that also takes multi_class="ovo".

    The function from `_binary_fit` is then given the numbers of a pair's rows, as `samples`.
    """

    multi_class: str
    # Whether the fitted models are those of pairs. Two classes have one model either way.
    _is_pairwise = False

    def _check_solver(self) -> None:
        super()._check_solver()
        check_option(self.multi_class, "multi_class", ("ovr", "ovo"))

    def _begin_fit(self, X: Data) -> None:
        super()._begin_fit(X)
        vars(self).pop("_is_pairwise", None)
        vars(self).pop("_support_classes", None)

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        if self.multi_class == "ovo" and is_label_matrix(y):
            raise ValueError(
                "multi_class='ovo' needs one class for each row, but y is a label matrix. "
                "Use multi_class='ovr'."
            )
        data, y = super()._read(X, y, sample_weight)
        if self.multi_class == "ovo" and len(self.classes_) > 2:
            self._is_pairwise = True
        return data, y

    def _n_outputs(self, y: Data) -> int:
        return math.comb(len(self.classes_), 2) if self._is_pairwise else super()._n_outputs(y)

    def _fit(self, data: Dataset, y: Any, settings: Settings) -> list[Solution]:
        if not self._is_pairwise:
            return super()._fit(data, y, settings)
        is_present = True if data.sample_weight is None else data.sample_weight > 0
        members = [np.flatnonzero((y == c) & is_present) for c in range(len(self.classes_))]
        earlier, later = class_pairs(len(members))
        has_weight = np.array([len(rows) > 0 for rows in members])
        contested = np.flatnonzero(has_weight[earlier] & has_weight[later]).tolist()
        fit = self._binary_fit(data, len(later), settings)
        self._expect_models(settings, len(contested))
        numbers = np.zeros((len(members), len(members)), dtype=np.intp)
        numbers[earlier, later] = np.arange(len(later))
        solved = self._pairs_at_once(data, members, settings)
        models = {int(numbers[first, second]): model for first, second, model in solved}
        left = [k for k in contested if k not in models]
        if self._pass_size(data, 2 / len(members)) < SMALL_PAIR:
            data.n_threads = 1

        def fit_pair(share: Dataset, i: int) -> BinaryModel:
            k = left[i]
            samples = np.sort(np.concatenate([members[earlier[k]], members[later[k]]]))
            signs = np.where(y[samples] == later[k], 1.0, -1.0)
            coef, intercept, solution = fit(share, signs, k, samples=samples)
            intercept = self._intercept(share, coef, intercept)
            return self._finished_pair(BinaryModel(coef, intercept, solution), samples)

        models.update(
            zip(left, side_by_side(fit_pair, data, len(left)) if left else [], strict=True)
        )
        if len(contested) < len(later):
            fitted = list(models.values())
            constant = self._finished_pair(self._constant(data, fitted), np.arange(data.n_samples))
            for k, level in enumerate(np.where(has_weight[later], CERTAIN, -CERTAIN)):
                models.setdefault(k, constant._replace(intercept=level))
        coefs, intercepts, solutions = zip(*(models[k] for k in range(len(later))), strict=True)
        self._set_model(stacked(coefs, self._n_coefs(data)), np.array(intercepts), 1)
        return list(solutions)

    def _pairs_at_once(
        self, data: Dataset, members: Sequence[Indices], settings: Settings
    ) -> Iterator[tuple[int, int, BinaryModel]]:
        """The pairs that are quicker to fit together: their two classes, and the finished model."""
        yield from ()

    def _finished_pair(self, model: BinaryModel, samples: Indices) -> BinaryModel:
        """Its duals become a sparse row over all samples, since each is in few of the pairs."""
        values, places = SparseRow.of(model.solution.x, 0.0)
        duals: Any = SparseRow(values, samples[places].astype(places.dtype))
        model = model._replace(solution=replace(model.solution, x=duals))
        return model if isinstance(model.coef, SparseRow) else self._finished(*model)

    def _baseline_shares(
        self, data: Dataset, y: Data, k: int, degree: int = 2
    ) -> tuple[float, float]:
        positive = class_pairs(len(self.classes_))[1][k] if self._is_pairwise else k
        return super()._baseline_shares(data, y, positive, degree)

    def _class_scores(self, scores: Floats) -> Floats:
        return votes(scores, len(self.classes_)) if self._is_pairwise else scores

    def _exported_intercept(self, offset: float | None) -> Floats:
        """A win over a class of no weight is a vote, but must add nothing to the summed scores."""
        intercept = super()._exported_intercept(offset)
        is_certain = self._is_pairwise & (np.abs(intercept) == CERTAIN)
        return np.where(is_certain, intercept / CERTAIN**2, intercept)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = self.multi_class != "ovo"
        return tags


def class_pairs(n_classes: int) -> tuple[Indices, Indices]:
    """The earlier class of each pair and the later, which is the positive one: (0, 1), (0, 2)..."""
    earlier, later = np.triu_indices(n_classes, 1)
    return earlier, later


def pairs_by_class(n_classes: int) -> Iterator[tuple[Indices, Floats]]:
    """For each class, the pairs that it is in, and its sign in each."""
    earlier, later = class_pairs(n_classes)
    for c in range(n_classes):
        pairs = np.flatnonzero((earlier == c) | (later == c))
        yield pairs, np.where(later[pairs] == c, 1.0, -1.0)


def sums_by_class(values: Any, n_classes: int) -> Floats:
    """From a column for each pair: a class's sum as the later one, less that as the earlier."""
    sums, by_pair, first = np.zeros((n_classes, len(values))), values.T, 0
    for c in range(n_classes - 1):
        own = by_pair[first : (first := first + n_classes - 1 - c)]
        sums[c] -= own.sum(axis=0)
        sums[c + 1 :] += own
    return np.ascontiguousarray(sums.T)


def wins(is_later_winner: Any, n_classes: int) -> Floats:
    """How many pairs each class wins."""
    return sums_by_class(is_later_winner, n_classes) + np.arange(n_classes)[::-1]


def votes(scores: Floats, n_classes: int) -> Floats:
    """The pairs that each class wins. Its total score adds less than a third, to break ties."""
    # A win over a class of no weight is certain, and would drown the scores of the others.
    total = sums_by_class(np.where(np.abs(scores) < CERTAIN, scores, 0.0), n_classes)
    return wins(scores > 0, n_classes) + total / (3 * (np.abs(total) + 1))
