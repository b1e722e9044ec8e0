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
    """Tall data: noisy, smooth pictures of ten classes, as bytes, and their classes."""
    rng = np.random.default_rng(0)

    def smooth_pictures(count: int, width: float) -> NDArray[np.float64]:
        noise = rng.standard_normal((count, side, side))
        pictures = ndimage.gaussian_filter(noise, (0, width, width))
        return np.reshape(pictures / pictures.std(), (count, -1))

    labels = rng.integers(10, size=n_images)
    X = 0.12 * smooth_pictures(10, 3)[labels] + 0.3 * smooth_pictures(n_images, 1.5)
    X += rng.normal(0.2, 0.05, X.shape)
    return (255 * X.clip(0, 1)).astype(np.uint8), 1.0 * labels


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


def correlated(n_samples: int, n_features: int, correlation: float) -> Pair:
    """Unit Gaussian columns with correlation r^|i - j|, of which a tenth are in the response."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_features, n_samples)).T
    for j in range(1, n_features):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    coef = rng.standard_normal(n_features) * (rng.permutation(n_features) < n_features / 10)
    y = X @ coef
    return X, y + 0.5 * y.std() * rng.standard_normal(n_samples)


def topics(X: Any, n_topics: int) -> NDArray[np.bool_]:
    """Whether each document has each topic; the later topics are rarer."""
    scores = X @ np.random.default_rng(0).standard_t(2, (X.shape[1], n_topics))
    shares = np.geomspace(0.2, 0.015, n_topics)
    return scores > np.diag(np.quantile(scores, 1 - shares, axis=0))


def genotypes(out: NDArray[np.int8]) -> NDArray[np.int8]:
    """Fill the columns of `out` with allele counts, in blocks of markers that are linked."""
    rng = np.random.default_rng(0)
    n_people, n_markers = out.shape
    n_founders, block = 16, 20
    for start in range(0, n_markers, block):
        size = min(block, n_markers - start)
        founders = rng.random((size, n_founders)) < rng.uniform(0.1, 0.5, (size, 1))
        pairs = (founders[:, :, None].astype(np.int8) + founders[:, None]).reshape(size, -1)
        out[:, start : start + size] = pairs[:, rng.integers(n_founders**2, size=n_people)].T
    return out


def trait(X: Any, n_causes: int = 200) -> NDArray[np.float64]:
    """A response, half of whose variance comes from a few markers."""
    rng = np.random.default_rng(1)
    causes = np.sort(rng.choice(X.shape[1], min(n_causes, X.shape[1]), replace=False))
    y = X[:, causes] @ rng.standard_normal(len(causes))
    return y + y.std() * rng.standard_normal(len(y))


def _codes(n_samples: int, levels: tuple[int, ...]) -> Pair:
    """Category codes whose levels are unevenly filled, and the sum of the levels' effects."""
    rng = np.random.default_rng(0)
    codes = (rng.beta(1.2, 3, (n_samples, len(levels))) * levels).astype(int)
    effects = [rng.normal(0, 0.2, size)[code] for size, code in zip(levels, codes.T, strict=True)]
    return codes, np.sum(effects, axis=0)


def one_hot(n_samples: int, levels: tuple[int, ...]) -> Pair:
    """Such categories, one-hot in CSR."""
    codes, effect = _codes(n_samples, levels)
    return sparse.csr_matrix(OneHotEncoder().fit_transform(codes)), effect


def claims(n_policies: int, levels: tuple[int, ...]) -> dict[str, Any]:
    """Policies with category codes, an exposure in years, and the count and cost of claims."""
    rng = np.random.default_rng(1)
    codes, effect = _codes(n_policies, levels)
    exposure = rng.uniform(0.003, 1, n_policies)
    counts = rng.poisson(0.15 * exposure * np.exp(effect))
    amount = rng.gamma(0.8 * counts, 2500 * np.exp(effect / 2)) + 200 * counts
    return {"codes": codes, "y": counts, "exposure": exposure, "amount": amount}


def survival(risk: NDArray[np.float64], death_rate: float) -> NDArray[np.float64]:
    """Columns (time, event), with tied times and about that share of deaths."""
    rng = np.random.default_rng(1)
    death = rng.exponential(np.exp((risk.mean() - risk) / risk.std()))
    end = np.quantile(death, death_rate) * rng.uniform(0, 2, len(risk))
    time = np.minimum(death, end)
    return np.c_[np.floor(time / time.max() * len(time) / 4), death <= end]


def tasks(n_samples: int, n_features: int, n_tasks: int) -> Pair:
    """Correlated columns, and noisy responses that share a fifth of them."""
    rng = np.random.default_rng(1)
    X, _ = correlated(n_samples, n_features, 0.5)
    Y = X[:, ::5] @ rng.standard_normal((X[:, ::5].shape[1], n_tasks))
    return X, Y + Y.std() * rng.standard_normal(Y.shape)


def _one_entry_each(columns: NDArray[np.int64], value: float, n_columns: int) -> Any:
    """Return the CSR matrix that has `value` in the columns that each row of `columns` lists."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    arrays = np.full(columns.size, value), columns.ravel(), starts
    return sparse.csr_matrix(arrays, shape=(len(columns), n_columns))


def clicks(n_samples: int, n_features: int, n_fields: int = 30) -> Pair:
    """Unit rows in CSR, with one level of each field, few of them common; a fifth are +1."""
    rng = np.random.default_rng(0)
    width = n_features // n_fields
    levels = (width * rng.random((n_samples, n_fields)) ** 6).astype(int)
    X = _one_entry_each(levels + width * np.arange(n_fields), n_fields**-0.5, n_features)
    score = X @ rng.standard_normal(n_features)
    score += 0.5 * score.std() * rng.standard_normal(n_samples)
    return X, np.where(score > np.quantile(score, 0.8), 1.0, -1.0)


def embeddings(n_samples: int, n_features: int, n_classes: int) -> Pair:
    """Rows in float32 around their class's mean, with a decaying spectrum; and the classes."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(n_samples) % n_classes
    X = rng.normal(0, 0.25, (n_classes, n_features))[labels]
    X += rng.standard_normal(X.shape)
    X *= 3 / np.sqrt(np.arange(1, n_features + 1))
    rotation, _ = np.linalg.qr(rng.standard_normal((n_features, n_features)))
    return (X @ rotation + 0.3).astype(np.float32), 1.0 * labels


def wages(n_workers: int, n_firms: int, n_years: int = 10) -> Pair:
    """Worker, firm and year, one-hot in CSR; in 5% of rows a worker is at another firm."""
    rng = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(n_workers * n_years), n_years)
    firm = rng.integers(n_firms, size=n_workers)[worker]
    is_away = rng.random(len(firm)) < 0.05
    firm[is_away] = rng.integers(n_firms, size=is_away.sum())
    columns = np.c_[worker, n_workers + firm, n_workers + n_firms + year]
    X = _one_entry_each(columns, 1.0, n_workers + n_firms + n_years)
    return X, X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(len(firm))


def waves(n: int, p: int) -> Pair:
    """Gaussian columns, and a noisy response to the first five that no linear model can follow."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    return X, np.sin(X[:, :3].sum(axis=1)) + X[:, 3] * X[:, 4] / 2 + 0.3 * rng.standard_normal(n)
