"""Refusing a job that cannot fit in memory, before the system would end the process."""

from __future__ import annotations

from .._data.source import DEFAULT_CACHE_BYTES
from .._forking import importing

# What the leanest fit holds for each row and each feature: a few vectors of float64.
BYTES_EACH = 32
# A model of coupled outputs also holds their gradient and a step.
COUPLED_COPIES = 3


def require_memory(
    n_samples: int, n_features: int, n_outputs: int = 0, is_coupled: bool = False
) -> None:
    """The need is a lower bound, so a job that could run is never refused.

    `n_outputs` are those whose coefficients are held in dense form.
    """
    n_vectors = n_outputs * (COUPLED_COPIES if is_coupled else 1)
    need = BYTES_EACH * (n_samples + n_features) + 8 * n_vectors * n_features
    shape, cure = f"{n_samples:,} x {n_features:,}", "Drop the columns that are empty or rare"
    if n_outputs > 1:
        shape += f" with {n_outputs:,} outputs"
        cure += ", or fit the outputs separately and set prune"
    _require(need, shape, cure)


def require_memory_for_duals(n_samples: int, n_outputs: int) -> None:
    """A kernel model has a coefficient for each row and output, however many features there are."""
    shape = f"{n_samples:,} rows with a kernel and {n_outputs:,} outputs"
    _require(8 * n_samples * n_outputs, shape, "Fit the outputs separately")


def _require(need: int, shape: str, cure: str) -> None:
    # Any fit may take as much for its cache, with no look at the system.
    if need < DEFAULT_CACHE_BYTES:
        return
    with importing:
        import psutil

    if need > (free := psutil.virtual_memory().available + psutil.swap_memory().free):
        raise MemoryError(
            f"A fit on {shape} needs at least {need / 1e9:,.1f} GB beyond X, and {free / 1e9:,.1f} "
            f"GB are free. {cure}."
        )
