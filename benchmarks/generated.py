"""Seeded stand-ins for the real data sets, with the traits that make each one hard."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal, sparse
from sklearn.preprocessing import OneHotEncoder

Pair = tuple[Any, NDArray[np.float64]]


def word_counts(n_documents: int, n_words: int, length: int) -> Pair:
    """Zipf-distributed counts in CSR, with labels +-1 decided by the commoner words."""
    rng = np.random.default_rng(0)
    lengths = rng.gamma(2, length / 2, n_documents).astype(int) + 1
    documents = np.repeat(np.arange(n_documents), lengths)
    ranks = ((n_words + 1) ** rng.random(documents.size)).astype(int) - 1
    word_of_rank = rng.permutation(n_words)
    counts = sparse.csr_matrix(
        (np.ones(ranks.size), (documents, word_of_rank[ranks])),
        shape=(n_documents, n_words),
    )
    sentiment = np.zeros(n_words)
    telling = word_of_rank[30 : n_words // 20]
    sentiment[telling] = rng.standard_t(3, telling.size)
    score = counts @ sentiment / np.sqrt(lengths)
    score += 0.3 * score.std() * rng.standard_normal(n_documents)
    return counts, np.where(score > np.median(score), 1.0, -1.0)


def gene_expression(n_samples: int, n_genes: int) -> Pair:
    """Wide data whose columns share a few factors and differ in mean and spread."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((n_samples, 8))
    X = 0.35 * factors @ rng.standard_normal((8, n_genes))
    X += rng.standard_normal(X.shape)
    y = X[:, :20] @ rng.standard_normal(20) + rng.standard_normal(n_samples)
    X = X * rng.lognormal(-1.2, 0.4, n_genes) + rng.normal(8, 1, n_genes)
    return np.asfortranarray(X), y


def spectra(n_samples: int, n_wavelengths: int) -> Pair:
    """Mixtures of a few broad peaks, so that neighbouring columns almost coincide."""
    rng = np.random.default_rng(0)
    n_peaks = 15
    offsets = np.linspace(0, 1, n_wavelengths) - rng.random((n_peaks, 1))
    peaks = np.exp(-((offsets / rng.uniform(0.02, 0.1, (n_peaks, 1))) ** 2))
    amounts = rng.normal(1, np.geomspace(0.05, 0.002, n_peaks), (n_samples, n_peaks))
    X = amounts @ peaks + 3e-4 * rng.standard_normal((n_samples, n_wavelengths))
    y = 30 * amounts @ rng.standard_normal(n_peaks)
    return np.asfortranarray(X), y + 0.2 * rng.standard_normal(n_samples)


def images(n_images: int, side: int) -> Pair:
    """Tall data: noisy, smooth pictures of ten classes in [0, 1], with labels +-1."""
    rng = np.random.default_rng(0)

    def smooth_pictures(count: int, width: float) -> NDArray[np.float64]:
        noise = rng.standard_normal((count, side, side))
        pictures = ndimage.gaussian_filter(noise, (0, width, width))
        return np.reshape(pictures / pictures.std(), (count, -1))

    labels = rng.integers(10, size=n_images)
    X = 0.12 * smooth_pictures(10, 3)[labels] + 0.3 * smooth_pictures(n_images, 1.5)
    X += rng.normal(0.2, 0.05, X.shape)
    return np.asfortranarray(X.clip(0, 1)), np.where(labels < 4, 1.0, -1.0)


def scans(n_scans: int, shape: tuple[int, ...]) -> Pair:
    """Smooth noise on a box, and a noisy response to two balls of opposite sign in it."""
    rng = np.random.default_rng(0)
    X = np.empty((n_scans, np.prod(shape)), order="F")
    for row in X:
        row[:] = ndimage.gaussian_filter(rng.standard_normal(shape), 1).ravel()
    X /= X.std(axis=0)
    place = (np.indices(shape).reshape(len(shape), -1).T + 0.5) / shape
    first, second = (np.linalg.norm(place - centre, axis=1) < 0.12 for centre in (0.3, 0.65))
    y = X @ (1.0 * first - second)
    return X, y + 0.3 * y.std() * rng.standard_normal(n_scans)


def autoregressive(n_samples: int, n_features: int, correlation: float) -> Pair:
    """Gaussian columns that each follow the one before, and a response to twenty of them."""
    rng = np.random.default_rng(1)
    X = signal.lfilter([1], [1, -correlation], rng.standard_normal((n_samples, n_features)))
    y = X[:, :: n_features // 20].sum(axis=1)
    return np.asfortranarray(X), y + 0.5 * y.std() * rng.standard_normal(n_samples)


def categories(n_samples: int) -> Pair:
    """Ten one-hot variables, with from three to thousands of levels, and an effect of each."""
    rng = np.random.default_rng(1)
    few, many = rng.integers([3] * 5 + [50] * 3, size=(n_samples, 8)), rng.zipf(1.5, (n_samples, 2))
    X = sparse.csr_matrix(OneHotEncoder().fit_transform(np.c_[few, many % 3000]))
    return X, X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(n_samples)
