"""The samplings, from their definitions."""

import itertools
from collections import Counter

import numpy as np


def exact_law(name, n, batch_size, probabilities=None):
    """Each batch that can occur, with its chance, from the definition of the sampling."""
    law = Counter()
    if name == "independent":
        coin = batch_size / n
        for size in range(n + 1):
            for batch in itertools.combinations(range(n), size):
                law[batch] = coin**size * (1 - coin) ** (n - size)
    elif probabilities is not None:
        for draws in itertools.product(range(n), repeat=batch_size):
            law[tuple(sorted(set(draws)))] += np.prod(probabilities[list(draws)])
    else:
        batches = list(itertools.combinations(range(n), batch_size))
        law.update(dict.fromkeys(batches, 1 / len(batches)))
    return {batch: chance for batch, chance in law.items() if chance > 0}
