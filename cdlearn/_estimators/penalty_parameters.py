"""The parameters that describe a penalty: their checks, and the compiled penalty that they give."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np

from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._data.design import Design
from .._input.parameters import check_flag, check_option, check_real, check_settings
from .._input.per_feature import Groups, because_of, feature_names, read_bounds, read_groups
from .._kernels.penalties.concave import Concave, ConcaveGroup
from .._kernels.penalties.groups import SparseGroup
from .._kernels.penalties.penalty import ElasticNet, Penalty
from .._solvers.settings import Settings, refuse
from .._types import Data, Floats, Mask
from .penalised import PenalisedModel
from .penalty_layout import Layout, by_feature, read_layout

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
        options = ("elasticnet", "l1", *CONCAVE)
        if isinstance(self.penalty, str) and self.penalty == "l2":
            raise ValueError(
                f"penalty must be one of {options}. For 'l2', keep the default and set l1_ratio=0."
            )
        return check_option(self.penalty, "penalty", options) in CONCAVE

    @property
    def _groups_outputs(self) -> bool:
        """Whether a feature's coefficients in all outputs are penalised as one group."""
        return False

    @property
    def _has_groups(self) -> bool:
        return self.groups is not None or self._groups_outputs

    def _groups(self, data: Dataset) -> Groups | None:
        """None if every coefficient is penalised on its own."""
        if not self._has_groups:
            return None
        given, groups = data.groups
        if groups is None or given is not self.groups:
            groups = read_groups(self.groups, data.n_features, feature_names(self, data))
            data.groups = self.groups, groups
        return groups

    def _layout(self, data: Dataset) -> Layout:
        # Standardising gives a constant column no scale. An intercept would make it empty.
        needs_scales = self.standardize and not data.fit_intercept and self.alpha != 0
        return read_layout(
            data.n_features,
            feature_names(self, data),
            self._groups(data),
            self.penalty_weights,
            self._offset_index,
            data.deviations == 0 if needs_scales else None,
        )

    def _settings(self, data: Dataset) -> Settings:
        groups = self._groups(data)
        settings = super()._settings(data) if groups is None else self._group_settings(data, groups)
        if self._is_concave:
            name = f"penalty={self.penalty!r}"
            if self.solver not in NONCONVEX_SOLVERS:
                refuse(settings, name, "it is proved only for convex problems")
            if groups is not None and not settings.is_automatic:
                reason = "only the automatic sweeps keep a group's step convex"
                refuse(settings, f"{name} on groups", f"{reason}. Leave their settings at 'auto'")
            if (settings.relaxation or 1) > 1 and self.solver != "psca":
                reason = "on a nonconvex penalty such steps can cycle"
                refuse(settings, "relaxation above 1", reason)
        return settings

    def _group_settings(self, data: Dataset, groups: Groups) -> Settings:
        """Groups are what is sampled. Weights that are given for features are summed."""
        is_by_feature = np.asarray(self.sampling, dtype=object).shape == groups.codes.shape
        if is_by_feature:
            settings = super()._settings(data)
        else:
            n_groups, keys = int(groups.codes.max()) + 1, self._solvers[self.solver]
            settings = check_settings(self, n_groups, "group", keys, groups.names)
        if not isinstance(shares := settings.sampling, np.ndarray):
            return settings
        if is_by_feature:
            shares = np.bincount(groups.codes, shares).astype(np.float64)
        if (n_blocks := len(self._layout(data).weights)) > len(shares):
            shares = np.resize(shares, n_blocks) / (1 + shares[0])
        return replace(settings, sampling=shares)

    def _columns(self, data: Dataset) -> Design:
        columns, (blocks, _, _, held) = data.columns, self._layout(data)
        if held is not None:
            # No solver moves a column of norm zero.
            columns = replace(columns, squared_norms=np.where(held, 0.0, columns.squared_norms))
        if blocks is None or not (blocks[1:] < blocks[:-1]).any():
            return columns
        return columns.take(np.argsort(blocks, kind="stable"))

    def _penalty(self, data: Dataset, alpha: Any, n_outputs: int = 1) -> Penalty:
        alpha, l1_ratio = check_real(alpha, "alpha"), check_real(self.l1_ratio, "l1_ratio", 0, 1)
        labels, weights, excluded, _ = layout = self._layout(data)
        scales, box, n = self._scales(data), self._box(data, excluded), data.n_samples
        _check_magnitudes(data, alpha, layout, scales)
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

    def _scales(self, data: Dataset) -> Floats | None:
        """What each coefficient is multiplied by inside the penalty."""
        if not check_flag(self.standardize, "standardize"):
            return None
        data.require_no_underflow()
        return np.where(data.deviations > 0, data.deviations, 1.0)

    def _box(self, data: Dataset, excluded: Mask | None) -> tuple[Floats, Floats] | None:
        is_positive = check_flag(self.positive, "positive")
        if self.bounds is None:
            return None
        lower, upper = read_bounds(self.bounds, data.n_features, feature_names(self, data))
        if excluded is not None:
            lower[excluded] = upper[excluded] = 0
        if is_positive and upper.min() < 0:
            blame = because_of(np.flatnonzero(upper < 0).tolist(), feature_names(self, data))
            raise ValueError(f"positive=True contradicts a negative upper limit in bounds{blame}.")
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


def _check_magnitudes(data: Dataset, alpha: float, layout: Layout, scales: Floats | None) -> None:
    """Refuse a penalty that overflows, and columns too small to be left without one."""
    strength, heaviest = data.n_samples * alpha, float(layout.weights.max())
    if layout.blocks is not None:
        # A group's threshold gets squared.
        heaviest = max(heaviest, 1) * 1e160
    elif scales is not None:
        heaviest *= max(float(scales.max()), 1) ** 2
    if strength and not strength * heaviest < 1e300:
        raise ValueError("alpha times penalty_weights is so large that it overflows.")
    if strength * float(layout.weights.min()) < 1e-100:
        data.require_no_underflow(by_feature(strength * layout.weights < 1e-100, layout.blocks))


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
