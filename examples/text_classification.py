"""Classify documents with a linear SVM, and draw the words that it relies on.

Usage: text_classification.py [picture.png [folder]]

The folder has a subfolder of text files for each class. Without one, documents are generated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from _corpus import make_corpus
from sklearn.datasets import load_files
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import ConfusionMatrixDisplay
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from cdlearn import DualCDSVM

N_DOCUMENTS, N_WORDS = 3000, 24


def read_folder(folder: str) -> tuple[list[str], list[str]]:
    files = load_files(folder, encoding="utf-8", decode_error="replace")
    if len(set(files.target)) < 2:
        sys.exit(f"{folder} needs a subfolder of text files for each of at least two classes.")
    return files.data, [files.target_names[k] for k in files.target]


def draw_strongest_words(ax: plt.Axes, svm: DualCDSVM, words: np.ndarray) -> None:
    # With two classes there is one model, whose positive side is the second class.
    weights = np.vstack([-svm.coef_, svm.coef_]) if len(svm.coef_) == 1 else svm.coef_
    labels = []
    for name, row in zip(svm.classes_, weights, strict=True):
        strongest = np.argsort(-row)[: max(N_WORDS // len(weights), 1)]
        ax.barh(len(labels) + np.arange(len(strongest)), row[strongest], label=name)
        labels.extend(words[strongest])
    ax.set_yticks(range(len(labels)), labels)
    ax.set(title="The strongest words for each class", xlabel="weight", ylim=(len(labels), -1))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def main(path: str = "text_classification.png", folder: str | None = None) -> None:
    texts, labels = make_corpus(N_DOCUMENTS) if folder is None else read_folder(folder)
    train, test, y_train, y_test = train_test_split(texts, labels, random_state=0)

    # The vectoriser gives CSR, which the SVM reads in place.
    vectoriser, svm = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True), DualCDSVM()
    predicted = make_pipeline(vectoriser, svm).fit(train, y_train).predict(test)
    accuracy = f"Accuracy {np.mean(predicted == y_test):.1%} on {len(test):,} held-out documents"
    print(f"{len(train):,} documents, {svm.n_features_in_:,} words and word pairs.")
    print(f"The objective is proved within {svm.dual_gap_ / svm.objective_:.1e} of optimal.")
    print(f"{accuracy}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
    draw_strongest_words(left, svm, vectoriser.get_feature_names_out())
    ConfusionMatrixDisplay.from_predictions(
        y_test, predicted, ax=right, cmap="Blues", colorbar=False, xticks_rotation=30
    )
    right.set_title(accuracy)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
