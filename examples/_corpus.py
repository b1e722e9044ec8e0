"""Generated documents on four topics: a few topical words among many common ones."""

import numpy as np

TOPICS = {
    "astronomy": "star planet orbit telescope galaxy comet moon eclipse nebula crater light night",
    "cooking": "oven flour butter simmer sauce garlic dough recipe roast salt herb water",
    "gardening": "soil seed prune compost root bloom weed hedge frost herb water light",
    "sailing": "mast anchor harbour tide keel rudder deck knot wind salt star night",
}
COMMON = (
    "the of and to in is it that for on with as was at by this from or an but not are we they "
    "when then after before some more very each new old good long small day year time way"
)
TOPICAL_SHARE, STRAY_SHARE = 0.12, 0.06


def _draw(words: str, count: int, rng: np.random.Generator) -> list[str]:
    """As in real text, the word of rank k has a frequency of about 1 / k."""
    vocabulary = words.split()
    frequencies = 1 / (2 + np.arange(len(vocabulary)))
    return list(rng.choice(vocabulary, count, p=frequencies / frequencies.sum()))


def make_corpus(n_documents: int) -> tuple[list[str], list[str]]:
    """The texts and their topics. Stray words of other topics make some of them misleading."""
    rng = np.random.default_rng(0)
    topics = rng.choice(list(TOPICS), n_documents).tolist()
    shares = [TOPICAL_SHARE, STRAY_SHARE, 1 - TOPICAL_SHARE - STRAY_SHARE]
    texts = []
    for topic in topics:
        n_topical, n_stray, n_common = rng.multinomial(rng.integers(20, 80), shares)
        words = _draw(TOPICS[topic], n_topical, rng) + _draw(COMMON, n_common, rng)
        words += _draw(TOPICS[rng.choice(list(TOPICS))], n_stray, rng)
        texts.append(" ".join(rng.permutation(words)))
    return texts, topics
