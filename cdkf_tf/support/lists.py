"""Lists of names in messages."""

from collections.abc import Sequence

import numpy as np

_LISTED = 10


def shortened(items: Sequence[str] | np.ndarray) -> list[str]:
    """The items, or of very many the first few and a count of the rest."""
    if len(items) <= _LISTED + 1:
        return list(items)
    return [*items[:_LISTED], f"and {len(items) - _LISTED} more"]


def listed(items: Sequence[str] | np.ndarray) -> str:
    """The same, joined by commas."""
    return ", ".join(shortened(items))
