"""A design, beside the matrix that it stands for."""

import numpy as np
import pandas as pd

from cdlearn import ParallelCDLasso
from cdlearn._input.gate import read_training_data

from .data import dense


def one_hot(frame):
    """The array that a pandas frame stands for, with its columns in their order."""
    return np.hstack([pd.get_dummies(frame[[name]]).to_numpy(float) for name in frame])


def design_and_matrix(X, side, weights, is_centred, n_jobs=1):
    """The "columns" or "rows" of X as the package reads them, as NumPy rows, and their metric."""
    reader = ParallelCDLasso(fit_intercept=is_centred, n_jobs=n_jobs)
    data = read_training_data(reader, X, 0, weights, by_columns=side == "columns")
    X = dense(one_hot(X) if isinstance(X, pd.DataFrame) else X)
    A = X - is_centred * np.average(X, axis=0, weights=weights)
    if side == "rows":
        return data.rows, A, np.ones(X.shape[1])
    return data.columns, A.T, np.ones(len(A)) if weights is None else weights / weights.mean()
