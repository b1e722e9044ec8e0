"""Choose alpha and C by cross-validation, and draw the paths and the scores.

Usage: tuning.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.preprocessing import StandardScaler

from cdlearn import DualCDSVM, ParallelCDLassoCV, PathCV, lasso_path
from cdlearn.plotting import CoefficientPathDisplay, CrossValidationDisplay


def tune_lasso(left: plt.Axes, right: plt.Axes) -> None:
    X, y = load_diabetes(return_X_y=True)
    model = ParallelCDLassoCV().fit(X, y)
    alphas, coefs, _, _ = lasso_path(X, y, alphas=model.alphas_, fit_intercept=True)
    names = load_diabetes().feature_names
    CoefficientPathDisplay(alphas, coefs, feature_names=names, chosen=model.alpha_).plot(left)
    CrossValidationDisplay.from_estimator(model, ax=right)
    left.set_title("lasso_path on the diabetes data")
    right.set_title(f"ParallelCDLassoCV chooses alpha = {model.alpha_:.2g}")


def tune_svm(left: plt.Axes, right: plt.Axes) -> None:
    data = load_breast_cancer()
    X = StandardScaler().fit_transform(data.data)
    # Of the models that the folds cannot tell from the best, this rule takes the simplest.
    search = PathCV(DualCDSVM(), scoring="accuracy", rule="1se").fit(X, data.target)
    values = search.cv_results_["param_C"]
    CoefficientPathDisplay.from_estimator(
        DualCDSVM(), X, data.target, values=values, ax=left, n_named=5
    )
    CrossValidationDisplay.from_estimator(search, ax=right)
    left.set_title("DualCDSVM on the breast cancer data")
    right.set_title(f"PathCV, with rule='1se', chooses C = {search.best_params_['C']:.2g}")


def main(path: str = "tuning.png") -> None:
    figure, axes = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
    tune_lasso(*axes[0])
    tune_svm(*axes[1])
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
