"""The data sets: real where the file is present, else generated and of the same kind.

Matrices are float64 unless noted: text in CSR, dense data in Fortran order. Loaders may be cached,
so callers must not write to what they return.
"""

import gzip
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import OneHotEncoder, scale

from benchmarks import generated
from benchmarks.family import Dataset, Loader

FASHION_FOLDER = Path("/usr/share/datasets/fashion-mnist")  # Debian's package
UPPER_BODY_CLASSES = (0, 2, 4, 6)


def _arrays(folder: Path | None, name: str) -> dict[str, Any] | None:
    """Read `name`.npz, or return None where there is no such file."""
    if folder is None or not (path := folder / f"{name}.npz").exists():
        return None
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def _matrix(file: dict[str, Any]) -> Any:
    if "indptr" in file:
        arrays = file["data"].astype(float), file["indices"], file["indptr"]
        return sparse.csr_matrix(arrays, shape=tuple(file["shape"]))
    if "codes" in file:
        return sparse.csr_matrix(OneHotEncoder().fit_transform(file["codes"]))
    return np.asfortranarray(file["X"], dtype=float)


def stored(folder: Path | None, name: str, target: str = "y") -> Dataset | None:
    """Read `name`.npz, or return None where there is no such file. Categories become one-hot."""
    if (file := _arrays(folder, name)) is None:
        return None
    y = np.c_[file["time"], file["event"]] if "event" in file else file[target]
    return Dataset(_matrix(file), y.astype(float), real=True)


def _standardised(data: Dataset) -> Dataset:
    return data._replace(X=np.asfortranarray(scale(data.X)))


def _tfidf(counts: Dataset) -> Dataset:
    X = TfidfTransformer(sublinear_tf=True).fit_transform(counts.X)
    X.sort_indices()
    return counts._replace(X=sparse.csr_matrix(X))


@cache
def imdb(folder: Path | None) -> Dataset:
    """Film reviews as tf-idf of words and word pairs: 25,000 x 263,622, labels +-1."""
    return _tfidf(
        stored(folder, "imdb_bigram")
        or Dataset(*generated.word_counts(25_000, 260_000, 380), real=False)
    )


def reuters_word_counts(folder: Path | None) -> Dataset:
    """How often each word occurs in each news article, with labels +-1."""
    data = stored(folder, "reuters21578")
    return data or Dataset(*generated.word_counts(19_000, 24_000, 100), real=False)


@cache
def reuters(folder: Path | None) -> Dataset:
    """News articles as tf-idf of words: 19,043 x 24,325, labels +-1."""
    return _tfidf(reuters_word_counts(folder))


@cache
def leukemia(folder: Path | None) -> Dataset:
    """Standardised gene expression: 72 x 7,129, labels +-1."""
    data = stored(folder, "leukemia_golub")
    if data is None:
        X, response = generated.gene_expression(72, 7129)
        data = Dataset(X, np.sign(response - np.median(response)), real=False)
    return _standardised(data)


@cache
def riboflavin(folder: Path | None) -> Dataset:
    """Unscaled gene expression against a production rate: 71 x 4,088."""
    return stored(folder, "riboflavin") or Dataset(*generated.gene_expression(71, 4088), real=False)


@cache
def gasoline(folder: Path | None) -> Dataset:
    """Collinear near-infrared spectra against the octane number: 60 x 401."""
    return stored(folder, "gasoline_nir") or Dataset(*generated.spectra(60, 401), real=False)


def riboflavin_scaled(folder: Path | None) -> Dataset:
    """The same with X and y standardised, so that glmnet's ridge term is everyone else's."""
    data = _standardised(riboflavin(folder))
    return data._replace(y=scale(data.y))


def reuters_topics(folder: Path | None) -> Dataset:
    """The news articles, with a column of labels +-1 for each of the ten commonest topics."""
    data, topics = reuters(folder), stored(folder, "reuters21578", "Y_topics")
    labels = topics.y > 0 if topics else generated.topics(data.X, 10)
    return data._replace(y=2.0 * labels - 1)


def reuters_classes(folder: Path | None) -> Dataset:
    """The articles that have one of those topics, each labelled with the rarest that it has."""
    data = reuters_topics(folder)
    rows, has_topic = np.any(data.y > 0, axis=1), data.y > 0
    labels = np.argmax(has_topic / has_topic.sum(axis=0), axis=1)
    return data._replace(X=data.X[rows], y=1.0 * labels[rows])


def reuters_counts(folder: Path | None) -> Dataset:
    """How often an article uses the twentieth commonest word, from the tf-idf of the others."""
    counts = reuters_word_counts(folder)
    word = _commonest_first(counts.X)[19]
    others = counts._replace(X=counts.X[:, np.arange(counts.X.shape[1]) != word])
    return _tfidf(others)._replace(y=counts.X[:, [word]].toarray().ravel())


def reuters_clusters(n_classes: int) -> Loader:
    """Return a loader of the articles, each labelled with the nearest of a few drawn at random."""

    def load(folder: Path | None) -> Dataset:
        data = reuters(folder)
        centres = np.random.default_rng(0).choice(len(data.y), n_classes, replace=False)
        nearest = np.argmax(data.X @ data.X[centres].T.toarray(), axis=1)
        return data._replace(y=1.0 * np.unique(nearest, return_inverse=True)[1])

    load.__name__ = f"reuters_{n_classes}"
    return load


def _commonest_first(X: Any) -> NDArray[np.intp]:
    return np.argsort(-X.getnnz(axis=0), kind="stable")


def reuters_words(folder: Path | None) -> Dataset:
    """Of the 3,300 commonest words, every eleventh as a target, and the others as features."""
    data = reuters(folder)
    words = _commonest_first(data.X)[:3300].reshape(-1, 11)
    X = data.X[:, np.sort(words[:, :-1], axis=None)]
    return data._replace(X=X, y=data.X[:, words[:, -1]].toarray())


def reuters_labels(folder: Path | None) -> Dataset:
    """Whether each of 5,000 articles has each of 1,000 fairly common words, from its others."""
    data = reuters(folder)
    X = data.X[:5000]
    words = _commonest_first(X)
    words = words[X.getnnz(axis=0)[words] > 0]
    labels = words[100:2100:2]
    return data._replace(X=X[:, np.setdiff1d(words, labels)], y=1 * (X[:, labels].toarray() > 0))


@cache
def clicks(folder: Path | None) -> Dataset:
    """A million rows of 30 fields, one-hot in a million columns; labels +-1."""
    return Dataset(*generated.clicks(10**6, 10**6), real=False)


def wages(folder: Path | None) -> Dataset:
    """Ten years of 100,000 workers at 10,000 firms, as three one-hot factors."""
    return Dataset(*generated.wages(100_000, 10_000), real=False)


def embeddings(n: int, p: int, n_classes: int) -> Loader:
    """Return a loader of float32 embeddings, named for their shape and classes."""

    def load(folder: Path | None) -> Dataset:
        return Dataset(*generated.embeddings(n, p, n_classes), real=False)

    load.__name__ = f"embeddings{n}x{p}x{n_classes}"
    return load


@cache
def _pictures(folder: Path | None) -> Dataset:
    """Fashion-MNIST as bytes, with classes from 0 to 9."""
    for place in filter(None, (folder, FASHION_FOLDER)):
        if (images := place / "train-images-idx3-ubyte.gz").exists():
            labels = _read_idx(place / "train-labels-idx1-ubyte.gz", header=8)
            return Dataset(_read_idx(images, header=16).reshape(-1, 784), 1.0 * labels, real=True)
    return Dataset(*generated.images(60_000, 28), real=False)


def fashion_classes(folder: Path | None, n_images: int = 10_000) -> Dataset:
    """The first images of Fashion-MNIST, as 784 pixels in [0, 1], with their ten classes."""
    X, y, real, _ = _pictures(folder)
    return Dataset(np.asfortranarray(X[:n_images]) / 255, y[:n_images], real)


def fashion(folder: Path | None, n_images: int = 60_000) -> Dataset:
    """The same, with +1 for upper-body garments and -1 for the rest."""
    data = fashion_classes(folder, n_images)
    return data._replace(y=np.where(np.isin(data.y, UPPER_BODY_CLASSES), 1.0, -1.0))


def fashion_10k(folder: Path | None) -> Dataset:
    return fashion(folder, 10_000)


def fashion_20k(folder: Path | None) -> Dataset:
    return fashion(folder, 20_000)


def fashion_relu(folder: Path | None) -> Dataset:
    """500 random ReLU features of 10,000 images, in float32, with their ten classes."""
    data = fashion_classes(folder)
    weights = np.random.default_rng(0).normal(0, 784**-0.5, (784, 500))
    return data._replace(X=np.maximum((data.X - data.X.mean(axis=0)) @ weights, 0).astype("f4"))


def fashion_halves(folder: Path | None) -> Dataset:
    """The upper halves of 10,000 images, against 100 pixels spread over the lower halves."""
    data = fashion_10k(folder)
    return data._replace(X=data.X[:, :392], y=data.X[:, np.linspace(392, 783, 100).astype(int)])


def autoregressive(n: int, p: int, correlation: float, as_labels: bool = False) -> Loader:
    """Return a loader of Gaussian data with a tenth of the features true, named for its shape."""

    def load(folder: Path | None) -> Dataset:
        X, y = generated.correlated(n, p, correlation)
        return Dataset(X, np.sign(y) if as_labels else y, real=False)

    load.__name__ = f"ar{n}x{p}"
    return load


def waves(n: int, p: int = 10, as_labels: bool = False) -> Loader:
    """Return a loader of data for a kernel, named for its shape."""

    def load(folder: Path | None) -> Dataset:
        X, y = generated.waves(n, p)
        return Dataset(X, np.sign(y) if as_labels else y, real=False)

    load.__name__ = f"waves{n}x{p}"
    return load


def mice(folder: Path | None) -> Dataset:
    """Standardised genotypes against body mass index: 1,814 x 10,346."""
    if (data := stored(folder, "mice_snp")) is None:
        X = generated.genotypes(np.empty((1814, 10_346), np.int8, order="F"))
        data = Dataset(1.0 * X, generated.trait(X), real=False)
    return _standardised(data)


def _car_policies(folder: Path | None) -> tuple[dict[str, Any], bool]:
    file = _arrays(folder, "car_claims")
    return file or generated.claims(67_856, (140, 13, 4, 2, 6, 6)), file is not None


def car_claims(folder: Path | None) -> Dataset:
    """Claims a year on 67,856 policies, weighted by exposure: 177 levels."""
    file, real = _car_policies(folder)
    return Dataset(_matrix(file), file["y"] / file["exposure"], real, 1.0 * file["exposure"])


def car_costs(folder: Path | None) -> Dataset:
    """The cost of each policy's claims, in thousands; mostly zero."""
    file, real = _car_policies(folder)
    return Dataset(_matrix(file), file["amount"].astype(float) / 1000, real)


def car_severity(folder: Path | None) -> Dataset:
    """The same for the policies that had a claim."""
    data = car_costs(folder)
    X = data.X[data.y > 0]
    return data._replace(X=X[:, X.getnnz(axis=0) > 0], y=data.y[data.y > 0])


def fremtpl2(folder: Path | None) -> Dataset:
    """Claims a year on 678,013 policies, with large outliers: 341 levels."""
    if data := stored(folder, "fremtpl2"):
        return data
    file = generated.claims(678_013, (6, 12, 60, 80, 115, 11, 2, 33, 22))
    return Dataset(_matrix(file), file["y"] / file["exposure"], real=False)


def lymphoma(folder: Path | None) -> Dataset:
    """Standardised gene expression against (time, event): 181 x 3,833."""
    if (data := stored(folder, "lymphoma_survival")) is None:
        X, risk = generated.gene_expression(181, 3833)
        data = Dataset(X, generated.survival(risk, death_rate=0.6), real=False)
    return _standardised(data)


def nafld(folder: Path | None) -> Dataset:
    """Age, sex and build, as 228 levels, against (time, event): 17,549 people."""
    if data := stored(folder, "nafld_survival"):
        return data
    X, risk = generated.one_hot(17_549, (80, 2, 70, 76))
    return Dataset(X, generated.survival(risk, death_rate=0.08), real=False)


def yeast(folder: Path | None) -> Dataset:
    """Standardised binding of 106 factors to 542 genes, against their expression at 18 times."""
    data = stored(folder, "yeast_cell_cycle", "Y")
    return _standardised(data or Dataset(*generated.tasks(542, 106, 18), real=False))


def _read_idx(path: Path, header: int) -> NDArray[np.uint8]:
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)
