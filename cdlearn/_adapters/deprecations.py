"""What scikit-learn is retiring. It all works here, but a program may one day go back."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import sklearn

INSTALLED = tuple(int(part) for part in sklearn.__version__.split(".")[:2])
# The defaults that stand for a parameter that was left out.
NOT_GIVEN = ("deprecated", "warn")
LEAVE_OUT = "leave it out"
# For an attribute, a parameter or one value of it: the first version of scikit-learn to warn, the
# phrase by which programs filter that warning, and the cure.
DEPRECATIONS = {
    "penalty": ((1, 8), "'penalty' was deprecated", "give the share of L1, or alpha=0 for none"),
    "C": ((1, 10), "'C' was deprecated", "pass alpha=1/C"),
    "Cs": ((1, 10), "'Cs' was deprecated", "pass their count or their inverses as alphas"),
    "dual": ((1, 10), "The parameter 'dual' was deprecated", LEAVE_OUT),
    "intercept_scaling": ((1, 10), "The parameter 'intercept_scaling' was deprecated", LEAVE_OUT),
    "use_legacy_attributes": (
        (1, 10),
        "The parameter 'use_legacy_attributes' was deprecated",
        "leave it out, and read the attributes in their new shapes",
    ),
    "solver=liblinear": ((1, 10), "The solver 'liblinear' was deprecated", LEAVE_OUT),
    "scoring=warn": (
        (1, 9),
        "The default value of the parameter 'scoring' will change",
        "pass 'accuracy' to keep today's, or 'neg_log_loss' for the next",
    ),
    "probability": (
        (1, 9),
        "The probability parameter is deprecated",
        "leave it out, and get probabilities from CalibratedClassifierCV(SVC(), ensemble=False)",
    ),
    "probA_": ((1, 9), "Attribute `probA_` was deprecated", "use predict_proba"),
    "probB_": ((1, 9), "Attribute `probB_` was deprecated", "use predict_proba"),
    "n_alphas": (
        (1, 9),
        "'n_alphas' was deprecated in 1.9 and will be removed in 1.11",
        "pass the count as alphas",
    ),
    "alphas=None": (
        (1, 9),
        "'alphas=None' is deprecated and will be removed in 1.11",
        "pass alphas=100",
    ),
}


def warn_of_deprecations(given: Mapping[str, Any], stacklevel: int = 3) -> None:
    """Warn of those parameters and values that the installed scikit-learn would warn of."""
    for name, value in given.items():
        word = str(value) if value is None or isinstance(value, str) else ""
        entry = DEPRECATIONS.get(f"{name}={word}")
        if entry is None and word not in NOT_GIVEN:
            entry = DEPRECATIONS.get(name)
        if entry is not None and entry[0] <= INSTALLED:
            _, phrase, cure = entry
            message = f"{phrase} (in scikit-learn, which cdlearn follows): {cure}."
            warnings.warn(message, FutureWarning, stacklevel=stacklevel)
