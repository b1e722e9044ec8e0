"""Single fits of a smooth loss with a convex penalty. Each library enters wherever it can."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks import datasets as data
from benchmarks import generated
from benchmarks.family import Case, Dataset, Entrant, Family, by_columns, by_rows
from benchmarks.peers import liblinear, scikit
from benchmarks.peers.adelie import ADELIE
from benchmarks.peers.glmnet import GLMNET
from benchmarks.peers.glum import GLUM
from benchmarks.peers.ours import CDLEARN
from benchmarks.penalised import l1_case, l2_case, objective

PEERS = (
    ADELIE,
    scikit.SCIKIT_LEARN,
    liblinear.LOGISTIC,
    scikit.CELER,
    scikit.SKGLM,
    GLUM,
    scikit.SCIKIT_SURVIVAL,
)


def _family(
    name: str, target: tuple[float, float], cases: Sequence[Case], glmnet: Entrant = GLMNET
) -> Family:
    return Family(name, cases, objective, 1e-6, [CDLEARN, glmnet, *PEERS], target)


def square(folder: Path | None) -> Dataset:
    return Dataset(*generated.autoregressive(1000, 1500, 0.8), real=False)


def tall(folder: Path | None) -> Dataset:
    return Dataset(*generated.autoregressive(100_000, 40, 0.9), real=False)


def one_hot(folder: Path | None) -> Dataset:
    return Dataset(*generated.categories(30_000), real=False)


LASSO = _family(
    "lasso",
    (5, 2),
    [
        l1_case(data.imdb, 20),
        l1_case(data.imdb, 200),
        l1_case(data.imdb, 20, csr=True),
        l1_case(data.imdb, 200, csr=True),
        l1_case(data.leukemia, 100),
        l1_case(data.fashion, 100, favourite="scikit-learn"),
        l1_case(data.riboflavin, 100),
        l1_case(data.gasoline, 1000),
    ],
)

LASSO_SHAPES = _family(
    "lasso_shapes",
    (1, 1),
    [l1_case(loader, 100) for loader in (data.reuters, square, tall, one_hot)],
)

LOGISTIC = _family(
    "logistic",
    (3, 1.5),
    [l1_case(loader, 100, "binomial") for loader in (data.imdb, data.leukemia)],
)

GROUP = _family(
    "group",
    (2, 1),
    [
        l1_case(loader, divisor, favourite="adelie", group_size=5)
        for loader in (data.leukemia, data.reuters)
        for divisor in (20, 100)
    ],
)

RIDGE = _family(
    "ridge",
    (2, 1.2),
    [
        *(
            l2_case(loader, alpha, by_rows)
            for loader in (data.imdb, data.reuters)
            for alpha in (1, 0.1)
        ),
        l2_case(data.fashion, 1, by_rows),
    ],
)

L2_LOGISTIC = _family(
    "l2_logistic",
    (3, 1.5),
    [
        l2_case(data.imdb, 1, by_rows, "binomial", favourite="LIBLINEAR"),
        l2_case(data.fashion_20k, 1, by_rows, "binomial"),
        l2_case(data.leukemia, 1, by_columns, "binomial"),
        l2_case(data.autoregressive(5000, 50, 0.5, as_labels=True), 1, by_rows, "binomial"),
    ],
)

LARGE_SUPPORTS = _family(
    "large_supports",
    (5, 2),
    [
        l1_case(data.reuters, 1000),
        l1_case(data.autoregressive(2000, 5000, 0.9), 300, favourite="skglm"),
        l1_case(data.autoregressive(5000, 20_000, 0.6), 30, favourite="skglm"),
        l1_case(data.mice, 30),
        l1_case(data.fashion_20k, 300, "binomial", favourite="glum"),
        l1_case(data.riboflavin_scaled, 100, l1_ratio=0.05),
        l1_case(data.leukemia, 100, "binomial", l1_ratio=0.1),
    ],
)

MANY_TARGETS = _family(
    "many_targets",
    (3, 1.5),
    [
        l1_case(data.fashion_halves, 100, favourite="scikit-learn"),
        l2_case(data.fashion_halves, 1, by_columns),
        l2_case(data.reuters_topics, 1, by_rows),
    ],
    replace(GLMNET, threads="argument"),  # a process for each share of the targets
)

DENSE_LEAST_SQUARES = _family(
    "dense_least_squares",
    (1.5, 0.9),
    [
        l2_case(data.autoregressive(4000, 3000, 0.95), 1, by_rows),
        l2_case(data.autoregressive(5000, 2000, 0.95), 0, by_rows),
        l2_case(data.fashion_10k, 0, by_columns, positive=True),
    ],
)

GLM_FAMILIES = _family(
    "glm_families",
    (4, 1.5),
    [
        l1_case(data.car_claims, 100, "poisson"),
        l1_case(data.fremtpl2, 300, "poisson", favourite="glum"),
        l1_case(data.reuters_counts, 100, "poisson"),
        l1_case(data.car_severity, 100, "gamma", favourite="glum"),
        l1_case(data.car_costs, 100, "tweedie", favourite="glum"),
        l1_case(data.lymphoma, 10, "cox"),
        l1_case(data.nafld, 100, "cox"),
        l1_case(data.yeast, 100, "multitask"),
        l1_case(data.leukemia, 100, "binomial", favourite="adelie", group_size=5),
        l1_case(data.fashion_classes, 100, "multinomial"),
        l2_case(data.fashion_classes, 1, by_rows, "multinomial"),
    ],
)
