"""The data sets: real where the file is present, else generated and of the same kind.

Matrices are float64: text in CSR, dense data in Fortran order. Loaders are cached, so
callers must not write to what they return.
"""

import gzip
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import scale

from benchmarks import generated

FASHION_FOLDER = Path("/usr/share/datasets/fashion-mnist")  # Debian's package
UPPER_BODY_CLASSES = (0, 2, 4, 6)


class Dataset(NamedTuple):
    """A design matrix and its target; `real` is False for a generated stand-in."""

    X: Any
    y: NDArray[np.float64]
    real: bool

    def label(self, name: str) -> str:
        """Return `name`, marked if the data is a stand-in."""
        return name if self.real else f"{name} (generated)"


def stored(folder: Path | None, name: str) -> Dataset | None:
    """Read `name`.npz as it is, or return None where there is no such file."""
    if folder is None or not (path := folder / f"{name}.npz").exists():
        return None
    with np.load(path, allow_pickle=False) as file:
        if "indptr" in file:
            arrays = file["data"].astype(float), file["indices"], file["indptr"]
            X = sparse.csr_matrix(arrays, shape=tuple(file["shape"]))
        else:
            X = np.asfortranarray(file["X"], dtype=float)
        return Dataset(X, file["y"].astype(float), real=True)


def n_bytes(X: Any) -> int:
    """Return the size of a dense or compressed matrix."""
    return sum(array.nbytes for array in arrays_of(X))


def arrays_of(X: Any) -> list[NDArray[Any]]:
    """Return the buffers that hold a dense or compressed matrix, flattened."""
    return [X.data, X.indices, X.indptr] if sparse.issparse(X) else [X.ravel("K")]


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


@cache
def reuters(folder: Path | None) -> Dataset:
    """News articles as tf-idf of words: 19,043 x 24,325, labels +-1."""
    return _tfidf(
        stored(folder, "reuters21578")
        or Dataset(*generated.word_counts(19_000, 24_000, 100), real=False)
    )


@cache
def leukemia(folder: Path | None) -> Dataset:
    """Standardised gene expression: 72 x 7,129, labels +-1."""
    data = stored(folder, "leukemia_golub")
    if data is None:
        X, response = generated.gene_expression(72, 7129)
        data = Dataset(X, np.sign(response - np.median(response)), real=False)
    return data._replace(X=np.asfortranarray(scale(data.X)))


@cache
def riboflavin(folder: Path | None) -> Dataset:
    """Unscaled gene expression against a production rate: 71 x 4,088."""
    return stored(folder, "riboflavin") or Dataset(*generated.gene_expression(71, 4088), real=False)


@cache
def gasoline(folder: Path | None) -> Dataset:
    """Collinear near-infrared spectra against the octane number: 60 x 401."""
    return stored(folder, "gasoline_nir") or Dataset(*generated.spectra(60, 401), real=False)


@cache
def fashion(folder: Path | None) -> Dataset:
    """Fashion-MNIST pixels in [0, 1]: 60,000 x 784, +1 for upper-body garments."""
    for place in filter(None, (folder, FASHION_FOLDER)):
        images = place / "train-images-idx3-ubyte.gz"
        if images.exists():
            pixels = _read_idx(images, header=16).reshape(-1, 784)
            labels = _read_idx(place / "train-labels-idx1-ubyte.gz", header=8)
            y = np.where(np.isin(labels, UPPER_BODY_CLASSES), 1.0, -1.0)
            return Dataset(np.asfortranarray(pixels) / 255, y, real=True)
    return Dataset(*generated.images(60_000, 28), real=False)


def _read_idx(path: Path, header: int) -> NDArray[np.uint8]:
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)
