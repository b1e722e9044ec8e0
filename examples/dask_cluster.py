"""Two ways to use a Dask cluster: one fit on partitioned data, and many fits on small data."""

import dask.array as da
import joblib
import numpy as np
from dask.distributed import Client, LocalCluster
from sklearn.datasets import make_regression
from sklearn.model_selection import GridSearchCV

from cdlearn import DualCDSVM, ParallelCDLasso


def fit_on_partitions() -> None:
    """The workers generate the rows, and no process ever holds them all."""
    rng = da.random.default_rng(0)
    X = rng.standard_normal((80_000, 30), chunks=(20_000, 30))
    y = 2 * X[:, 0] - X[:, 1] + 3 + rng.standard_normal(80_000, chunks=20_000)

    lasso = ParallelCDLasso(alpha=0.05).fit(X, y)
    print(f"Lasso: features {np.flatnonzero(lasso.coef_)} in {lasso.n_iter_} rounds")

    labels = y > 3
    svm = DualCDSVM(loss="squared_hinge").fit(X, labels)
    accuracy = (svm.predict(X) == labels).mean()  # Still lazy.
    print(f"SVM: accuracy {accuracy.compute():.3f} in {svm.n_iter_} rounds")


def search_on_the_cluster() -> None:
    """X is an ordinary array, and each worker makes whole fits."""
    X, y = make_regression(300, 100, n_informative=5, noise=10, random_state=0)
    search = GridSearchCV(ParallelCDLasso(), {"alpha": [0.01, 0.1, 1, 10]}, cv=3, n_jobs=-1)
    with joblib.parallel_backend("dask"):
        search.fit(X, y)
    print(f"GridSearchCV: {search.best_params_}, with R2 {search.best_score_:.3f}")


if __name__ == "__main__":
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
    ):
        fit_on_partitions()
        search_on_the_cluster()
