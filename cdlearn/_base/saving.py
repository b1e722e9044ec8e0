"""The format of saved models."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .bases import BaseEstimator

FORMAT_VERSION = 2


class SavedEstimator(BaseEstimator):
    """An estimator whose saved state carries a format version."""

    # scikit-learn's HTML repr shows tooltips only on links, and the manual has no address.
    _doc_link_module, _doc_link_template = "cdlearn", "about:blank"

    # Whether a fit on named columns sets `coef_names_`. The drop-in classes' fits do not.
    _has_coef_names = False

    n_features_in_: int
    coef_names_: NDArray[np.object_]
    feature_names_in_: NDArray[np.object_]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_format_version", FORMAT_VERSION)) > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this cdlearn "
                f"reads formats up to {FORMAT_VERSION}. Upgrade cdlearn."
            )
        # A parameter that is newer than the saved model takes its default.
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        if self._has_coef_names and "feature_names_in_" in state:
            defaults["coef_names_"] = state["feature_names_in_"].copy()
        super().__setstate__({**defaults, **state})
        if version == 1:
            self._upgrade_format_1()

    def _upgrade_format_1(self) -> None:
        """Add what format 1 did not save, and restate the parameters whose defaults have changed.

        Estimators that this one holds have already been upgraded.
        """
        if hasattr(self, "stop_reason_"):
            # A model older than this attribute has no record of its methods.
            vars(self).setdefault("methods_", ())
