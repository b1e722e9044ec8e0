"""The samplers draw batches with the probabilities that the step rules assume."""

import itertools
from collections import Counter

import numpy as np
import pytest
from cdlearn._kernels.sweeps.shuffled_runs import ShuffledRuns
from scipy import stats

from cdlearn._solvers.sweeps.sampling import Sampling
from tests.support.laws import exact_law

NORMS = np.array([5.0, 1, 0, 2, 2])
RANDOM = ["uniform", "independent", "importance"]


def epochs(name, batch_size, count, seed=0, norms=NORMS):
    sampler = Sampling.of(name, batch_size, norms).sampler(seed)
    return [[tuple(batch.tolist()) for batch in sampler.next_epoch()] for _ in range(count)]


def assert_follows(draws, law):
    counts = Counter(draws)
    assert counts.keys() <= law.keys()
    # Exact binomial bounds, since some outcomes are too rare for a chi-squared test.
    low, high = stats.binom.interval(1 - 1e-5, len(draws), np.minimum(list(law.values()), 1))
    seen = np.array([counts[outcome] for outcome in law])
    assert ((low <= seen) & (seen <= high)).all()


def law_and_draws(name, batch_size):
    law = exact_law(name, 5, batch_size, NORMS / NORMS.sum() if name == "importance" else None)
    return law, [tuple(sorted(b)) for epoch in epochs(name, batch_size, 3000) for b in epoch]


@pytest.mark.parametrize("name", RANDOM)
@pytest.mark.parametrize("batch_size", [1, 2, 3, 5])
def test_batches_follow_their_law(name, batch_size):
    law, draws = law_and_draws(name, batch_size)
    assert_follows(draws, law)


@pytest.mark.parametrize("name", RANDOM)
def test_a_batch_is_independent_of_the_one_before(name):
    law, draws = law_and_draws(name, 2)
    sizes = Counter()
    for first, second in itertools.product(law, law):
        sizes[len({*first} & {*second}) > 0, 0 in second] += law[first] * law[second]
    pairs = zip(draws[::2], draws[1::2], strict=True)
    assert_follows([(len({*a} & {*b}) > 0, 0 in b) for a, b in pairs], sizes)


def test_cyclic_batches_are_consecutive_in_every_epoch():
    assert epochs("cyclic", 2, 2) == [[(0, 1), (2, 3), (4,)]] * 2


def test_shuffling_makes_every_permutation_equally_likely():
    orders = [sum(epoch, ()) for epoch in epochs("shuffle", 3, 3000, norms=np.ones(4))]
    assert_follows(orders, dict.fromkeys(itertools.permutations(range(4)), 1 / 24))


@pytest.mark.parametrize("name", ["shuffle", *RANDOM])
def test_the_seed_decides_the_draws(name):
    assert epochs(name, 2, 10, seed=1) == epochs(name, 2, 10, seed=1) != epochs(name, 2, 10, seed=2)


def test_shuffled_runs_keep_neighbours_together_in_ever_new_orders():
    sampler = ShuffledRuns(42, 4, 0)
    first, second = (np.concatenate(sampler.next_epoch()) for _ in range(2))
    assert sorted(first) == sorted(second) == list(range(42))
    assert (first != second).any()
    assert (np.diff(second)[second[1:] % 4 > 0] == 1).all()
