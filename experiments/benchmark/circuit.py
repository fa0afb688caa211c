"""The Silverbox, a circuit that obeys Duffing's equation. Time is in milliseconds.

x″ = w² (g (u - u0) - x - k3 x³) - 2 z w x′        y = x + y0 + N(0, sv²)
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

START = {"w": 0.4, "z": 0.1, "g": 1.0, "k3": 0.0, "u0": 0.0, "y0": 0.0}
_ESTIMATE = {"w": 0.42929, "z": 0.048812, "g": 1.01001, "k3": 3.9476}
"""Of a filter in NumPy, with a cubic spline through the input."""
_INTERVAL = 1.6384
_FITTED = slice(40_650, 40_650 + 8692)


class Circuit(NamedTuple):
    """The part of the record that is fitted."""

    t: np.ndarray
    u: np.ndarray
    y: np.ndarray


def silverbox() -> Circuit:
    """Read the record. Raises FileNotFoundError if its file is missing."""
    from experiments.common import read_data  # The peers' environments cannot import that.

    frame = read_data("silverbox.csv")[_FITTED]
    return Circuit(_INTERVAL * np.arange(len(frame)), frame.V1.to_numpy(), frame.V2.to_numpy())


def require_estimate(params: Mapping[str, float]) -> None:
    """Raise ArithmeticError unless a fit has found the known estimate, to three digits."""
    for name, value in _ESTIMATE.items():
        if abs(params[name] / value - 1) > 1e-3:
            raise ArithmeticError(f"{name} is {params[name]:.5g} and not {value}")
