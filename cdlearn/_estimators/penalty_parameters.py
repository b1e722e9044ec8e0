"""The parameters that describe a penalty: their checks, and the compiled penalty that they give."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np

from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._data.design import Design
from .._input.parameters import (
    check_bounds,
    check_flag,
    check_groups,
    check_option,
    check_real,
    check_settings,
    check_weights,
)
from .._kernels.penalties.concave import Concave, ConcaveGroup
from .._kernels.penalties.groups import SparseGroup
from .._kernels.penalties.penalty import ElasticNet, Penalty
from .._solvers.settings import Settings, refuse
from .._types import Data, Floats, Indices, Mask
from .penalised import PenalisedModel

# Where each penalty begins to bend, in units of alpha, and its default concavity.
CONCAVE = {"mcp": (0, 3.0), "scad": (1, 3.7)}
NONCONVEX_SOLVERS = ("auto", "plain", "psca")


class PenaltyParameters(PenalisedModel):
    """A model makes fields of those that it offers. The others keep the values given here."""

    l1_ratio: float = 1.0
    penalty: str = "elasticnet"
    concavity: float | None = None
    groups: Data = None
    penalty_weights: Data = None
    bounds: Any = None
    positive: bool = False
    standardize: bool = False

    @property
    def _is_concave(self) -> bool:
        return check_option(self.penalty, "penalty", ("elasticnet", "l1", *CONCAVE)) in CONCAVE

    @property
    def _groups_outputs(self) -> bool:
        """Whether a feature's coefficients in all outputs are penalised as one group."""
        return False

    def _labels(self, data: Dataset) -> Indices | None:
        """Each column's group, or None if every coefficient is penalised on its own."""
        if self.groups is not None:
            return check_groups(self.groups, data.n_features)
        return np.arange(data.n_features, dtype=np.intp) if self._groups_outputs else None

    def _given_weights(self, data: Dataset, labels: Indices | None) -> Floats | None:
        """`penalty_weights`, with one for each group if there are `labels`."""
        if self.penalty_weights is None:
            return None
        size = data.n_features if labels is None else int(labels.max()) + 1
        item = "feature" if self.groups is None else "group"
        return check_weights(
            self.penalty_weights, "penalty_weights", size, item, may_be_infinite=True
        )

    def _excluded(self, data: Dataset) -> Mask | None:
        """The features that the solver leaves at zero, if any. The offset's column is one."""
        if self.penalty_weights is None and self._offset_index is None:
            return None
        excluded, labels = np.arange(data.n_features) == self._offset_index, self._labels(data)
        if (weights := self._given_weights(data, labels)) is not None:
            excluded |= np.isinf(_by_feature(weights, labels))
        return excluded if excluded.any() else None

    def _held_at_zero(self, data: Dataset) -> Mask | None:
        """The excluded features, and constant ones whose standardised penalty has no scale."""
        held = self._excluded(data)
        if self.standardize and not data.fit_intercept and self.alpha != 0:
            labels, is_constant = self._labels(data), data.deviations == 0
            if (weights := self._given_weights(data, labels)) is not None:
                # With no penalty, a constant column is the user's own intercept.
                is_constant &= _by_feature(weights, labels) > 0
            held = is_constant if held is None else held | is_constant
        return held

    def _blocks(self, data: Dataset) -> Indices | None:
        """The `_labels`, but what is held at zero in a group that may move forms one more group."""
        labels = self._labels(data)
        if labels is None or (held := self._held_at_zero(data)) is None:
            return labels
        may_move = np.bincount(labels, ~held) > 0
        return np.where(held & may_move[labels], len(may_move), labels)

    def _settings(self, data: Dataset) -> Settings:
        labels, keys = self._labels(data), self._solvers[self.solver]
        if labels is None:
            settings = super()._settings(data)
        elif np.asarray(self.sampling, dtype=object).shape != labels.shape:
            settings = check_settings(self, int(labels.max()) + 1, "group", keys)
        else:
            settings = super()._settings(data)
            sums = np.bincount(labels, settings.sampling).astype(np.float64)
            settings = replace(settings, sampling=sums)
        if labels is not None and isinstance(shares := settings.sampling, np.ndarray):
            shares = np.resize(shares, np.max(self._blocks(data)) + 1)
            settings = replace(settings, sampling=shares / shares.sum())
        if self._is_concave:
            name = f"penalty={self.penalty!r}"
            if self.solver not in NONCONVEX_SOLVERS:
                refuse(settings, name, "it is proved only for convex problems")
            if labels is not None and not settings.is_automatic:
                reason = "only the automatic sweeps keep a group's step convex"
                refuse(settings, f"{name} on groups", f"{reason}. Leave their settings at 'auto'")
            if (settings.relaxation or 1) > 1 and self.solver != "psca":
                reason = "on a nonconvex penalty such steps can cycle"
                refuse(settings, "relaxation above 1", reason)
        return settings

    def _columns(self, data: Dataset) -> Design:
        columns, labels = data.columns, self._blocks(data)
        if (held := self._held_at_zero(data)) is not None:
            # No solver moves a column of norm zero.
            columns = replace(columns, squared_norms=np.where(held, 0.0, columns.squared_norms))
        if labels is None or not (labels[1:] < labels[:-1]).any():
            return columns
        return columns.take(np.argsort(labels, kind="stable"))

    def _penalty(self, data: Dataset, alpha: Any, n_outputs: int = 1) -> Penalty:
        alpha, l1_ratio = check_real(alpha, "alpha"), check_real(self.l1_ratio, "l1_ratio", 0, 1)
        labels, scales, box = self._blocks(data), self._scales(data), self._box(data)
        weights, n = self._weights(data, alpha, labels, scales), data.n_samples
        shape = self._concave_shape(alpha, l1_ratio)

        def spread(values: Any) -> Any:
            """From features to coordinates."""
            return values if values is None or n_outputs == 1 else np.repeat(values, n_outputs)

        if labels is None:
            box, weights, scales = box and tuple(map(spread, box)), spread(weights), spread(scales)
            if shape:
                penalty = Concave(
                    *shape, n * weights, self._jump_norms(data), l1_ratio, box, scales
                )
            else:
                terms = n * l1_ratio, n * (1 - l1_ratio)
                penalty = ElasticNet(*terms, weights, self.positive, box, scales)
        else:
            if box is not None:
                raise ValueError("bounds cannot be combined with a penalty on groups.")
            if n_outputs > 1 and not self._groups_outputs:
                raise ValueError(
                    "groups select features for all classes at once, which is not what "
                    "multi_class='multinomial' does. Use 'grouped' or 'ovr'."
                )
            edges = n_outputs * np.append(0, np.cumsum(np.bincount(labels), dtype=np.intp))
            scales = None if scales is None else spread(scales[np.argsort(labels, kind="stable")])
            if shape:
                penalty = ConcaveGroup(*shape, n * weights, edges, l1_ratio, scales)
            else:
                penalty = SparseGroup(*self._group_terms(n, l1_ratio), weights, edges, scales)
        penalty.strength = alpha
        return penalty

    def _group_terms(self, n: int, l1_ratio: float) -> tuple[float, float, float]:
        """The factors on the L1 norm, on the groups' norms, and on half their squares."""
        return 0.0, n * l1_ratio, n * (1 - l1_ratio)

    def _jump_norms(self, data: Dataset) -> Floats | None:
        """The columns' norms, if a coordinate under a concave penalty is minimised globally."""
        return None

    def _weights(
        self, data: Dataset, alpha: float, labels: Indices | None, scales: Floats | None
    ) -> Floats:
        """Each feature's or block's factor on alpha, checked against that and against X."""
        weights = self._block_weights(data, labels)
        strength, heaviest = data.n_samples * alpha, float(weights.max())
        if labels is not None:
            # A group's threshold gets squared.
            heaviest = max(heaviest, 1) * 1e160
        elif scales is not None:
            heaviest *= max(float(scales.max()), 1) ** 2
        if strength and not strength * heaviest < 1e300:
            raise ValueError("alpha times penalty_weights is so large that it overflows.")
        if strength * float(weights.min()) < 1e-100:
            data.require_no_underflow(_by_feature(strength * weights < 1e-100, labels))
        return weights

    def _block_weights(self, data: Dataset, blocks: Indices | None) -> Floats:
        labels, excluded = self._labels(data), self._excluded(data)
        if (weights := self._given_weights(data, labels)) is None:
            sizes = np.ones(data.n_features) if excluded is None else 1.0 - excluded
            weights = np.sqrt(sizes if labels is None else np.bincount(labels, sizes))
        if blocks is not None and blocks.max() == len(weights):
            weights = np.append(weights, np.inf)
        elif excluded is None:
            return weights
        is_used = np.isfinite(weights)
        if excluded is not None:
            is_used &= ~excluded if blocks is None else np.bincount(blocks, ~excluded) > 0
        # The others never move. With this weight, they have a penalty only if some feature has.
        return np.where(is_used, weights, weights[is_used].max() if is_used.any() else 1.0)

    def _scales(self, data: Dataset) -> Floats | None:
        """What each coefficient is multiplied by inside the penalty."""
        if not check_flag(self.standardize, "standardize"):
            return None
        data.require_no_underflow()
        return np.where(data.deviations > 0, data.deviations, 1.0)

    def _box(self, data: Dataset) -> tuple[Floats, Floats] | None:
        is_positive = check_flag(self.positive, "positive")
        if self.bounds is None:
            return None
        lower, upper = check_bounds(self.bounds, data.n_features)
        if (excluded := self._excluded(data)) is not None:
            lower[excluded] = upper[excluded] = 0
        if is_positive and upper.min() < 0:
            raise ValueError("positive=True contradicts a negative upper limit in bounds.")
        return np.maximum(lower, 0) if is_positive else lower, upper

    def _concave_shape(self, alpha: float, l1_ratio: float) -> tuple[float, float] | None:
        """The bend and the concavity of MCP or SCAD."""
        if not self._is_concave:
            if self.penalty == "l1" and l1_ratio != 1:
                raise ValueError("penalty='l1' needs l1_ratio=1. Use penalty='elasticnet'.")
            if self.concavity is not None:
                raise ValueError("concavity shapes only penalty='mcp' or 'scad'. Leave it None.")
            return None
        bend, default = CONCAVE[self.penalty]
        concavity = default if self.concavity is None else self.concavity
        concavity = check_real(concavity, "concavity", bend + 1, strict=True)
        if l1_ratio == 0:
            raise ValueError(
                f"penalty={self.penalty!r} replaces the L1 term, which l1_ratio=0 leaves out."
            )
        if alpha and not (alpha * l1_ratio > 1e-140 and concavity * alpha < 1e140):
            raise ValueError("The square of alpha, times concavity, would overflow or underflow.")
        return bend, concavity

    def _unsuited_to_dask(self) -> str | None:
        is_uncentred = check_flag(self.standardize, "standardize") and not self.fit_intercept
        settings = {
            f"penalty={self.penalty!r}": self._is_concave,
            "groups": self.groups is not None,
            "bounds": self.bounds is not None,
            "standardize=True without an intercept": is_uncentred,
        }
        return next((name for name, is_set in settings.items() if is_set), None)


def _by_feature(values: Any, labels: Indices | None) -> Any:
    return values if labels is None else values[labels]


@with_fields
class GeneralPenalty(PenaltyParameters):
    """All the penalties of a generalised linear model. `docstrings.py` describes them."""

    _: KW_ONLY
    l1_ratio: float = 1.0
    penalty: str = "elasticnet"
    concavity: float | None = None
    groups: Data = None
    penalty_weights: Data = None
    bounds: Any = None
    standardize: bool = False
