"""A job that cannot fit in memory is refused before anything large is allocated."""

import numpy as np
import pytest
from scipy import sparse

from cdlearn import DualCDSVM, ParallelCDLasso, ParallelCDLogisticRegression, PathCV, lasso_path


def one_entry_a_row(n_samples, n_features):
    rows = np.arange(n_samples + 1)
    return sparse.csr_matrix((np.ones(n_samples), rows[:-1], rows), (n_samples, n_features))


def test_a_trillion_features_are_refused_with_the_need(entry):
    with pytest.raises(MemoryError, match=r"needs at least 32,000\.0 GB"):
        entry.make().fit(one_entry_a_row(40, 10**12), entry.target(np.linspace(-1, 1, 40)))


@pytest.mark.parametrize("fit", [PathCV(ParallelCDLasso()).fit, lasso_path])
def test_searches_and_paths_refuse_them_too(fit):
    with pytest.raises(MemoryError, match="needs at least"):
        fit(one_entry_a_row(40, 10**12), np.arange(40.0))


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize(
    ("model", "need"),
    [(DualCDSVM(), "8,000"), (ParallelCDLogisticRegression(multi_class="multinomial"), "24,000")],
)
def test_the_coefficients_of_many_classes_count(model, need):
    with pytest.raises(MemoryError, match=f"1,000,000 outputs needs at least {need}"):
        model.fit(one_entry_a_row(10**6, 10**6), np.arange(10**6))


def test_the_coefficients_of_many_targets_count():
    with pytest.raises(MemoryError, match=r"needs at least 8,000.*prune"):
        ParallelCDLasso().fit(one_entry_a_row(40, 10**6), one_entry_a_row(40, 10**6))


def test_the_coefficients_of_pairs_of_classes_count():
    with pytest.raises(MemoryError, match="1,999,000 outputs needs at least 15,992"):
        DualCDSVM(multi_class="ovo").fit(one_entry_a_row(4000, 10**6), np.arange(4000) // 2)


def test_the_duals_of_a_kernel_count_in_place_of_coefficients():
    labels = sparse.identity(10**6, format="csr")
    with pytest.raises(MemoryError, match="a kernel and 1,000,000 outputs needs at least 8,000"):
        DualCDSVM(kernel="rbf").fit(np.ones((10**6, 1)), labels)
