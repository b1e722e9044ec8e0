"""The Lasso on other shapes of data, where the aim is only to lose to no peer."""

from dataclasses import replace
from pathlib import Path

from benchmarks import datasets, generated
from benchmarks.families import lasso


def square(folder: Path | None) -> datasets.Dataset:
    return datasets.Dataset(*generated.autoregressive(1000, 1500, 0.8), real=False)


def tall(folder: Path | None) -> datasets.Dataset:
    return datasets.Dataset(*generated.autoregressive(100_000, 40, 0.9), real=False)


def one_hot(folder: Path | None) -> datasets.Dataset:
    return datasets.Dataset(*generated.categories(30_000), real=False)


LASSO_SHAPES = replace(
    lasso.LASSO,
    name="lasso_shapes",
    cases=[lasso.lasso_case(data, 100) for data in (datasets.reuters, square, tall, one_hot)],
    target=(1, 1),
)
