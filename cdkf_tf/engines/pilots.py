"""Which of many samples a search tries first."""

import numpy as np

# On fewer samples than this, a call costs more than its steps.
_FEWEST = 1000
# A pilot has this share of the samples, and is not worth having with more than the second.
_SHARE, _MOST_SHARE = 0.1, 0.25
# A record that takes part gives at least so many, or its start would be all that counts.
_FEWEST_EACH = 100


def taken(sizes: np.ndarray, *, whole: bool) -> np.ndarray | None:
    """How many of each record's first samples the pilot takes, or None if it is to have none.

    The records are drawn at random, but alike in every call. With `whole`, none is cut short.
    """
    wanted = max(_SHARE * sizes.sum(), _FEWEST)
    offered = sizes if whole else np.minimum(sizes, max(int(wanted / sizes.size), _FEWEST_EACH))
    order = np.random.default_rng(0).permutation(sizes.size)
    chosen = order[: np.searchsorted(np.cumsum(offered[order]), wanted) + 1]
    counts = np.zeros_like(sizes)
    counts[chosen] = offered[chosen]
    return counts if counts.sum() <= _MOST_SHARE * sizes.sum() else None
