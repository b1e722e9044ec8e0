"""The method `to_sklearn`, which the native estimators and the drop-in classes share."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._forking import importing
from .._types import Floats


class Exportable:
    """A model whose prediction is the inverse of `_link` at its scores."""

    @property
    def _link(self) -> str:
        """For a regressor: "identity", "log", "logit", "probit" or "cloglog"."""
        return "identity"

    @property
    def _variance_power(self) -> float | None:
        """The variance is proportional to this power of the mean, if to any."""
        return None

    def to_sklearn(self, *, offset: float | None = None) -> Any:
        """A fitted scikit-learn estimator that predicts the same, and needs no cdlearn.

        Its class is chosen for how it predicts, so fitting it again would give another model.

        Parameters
        ----------
        offset : float, default=None
            For a model that was fitted with the argument `offset`, the one that all rows are to
            have. 0 gives the rate.

        Returns
        -------
        estimator

        Raises
        ------
        ValueError
            If no scikit-learn estimator can predict the same.
        """
        check_is_fitted(self)
        if offset is not None and not hasattr(self, "offset_column"):
            raise ValueError(f"{type(self).__name__} has no offset, so to_sklearn takes none.")
        return self._as_sklearn(offset)

    def _as_sklearn(self, offset: float | None) -> Any:
        # scikit-learn's own estimators take longer to import than a small model takes to fit.
        with importing:
            from .sklearn_models import equivalent

        return equivalent(self, self._exported_intercept(offset))

    def _exported_intercept(self, offset: float | None) -> Floats:
        return np.array(getattr(self, "intercept_", 0.0))
