"""The nonlinear models and their data. A drift is a plain list, so every tool can trace it.

dx = drift(x, th) dt + th[-2] dw        y = x[seen] + N(0, th[-1]² I)        x(0) ~ N(x0, I)
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_EULER_STEPS = 400_000
"""About this many for a whole record, and from 2 to 20 for an interval."""


def _van_der_pol(x: Any, th: Any) -> list[Any]:
    return [x[1], th[0] * (1 - x[0] * x[0]) * x[1] - x[0]]


def _lorenz(x: Any, th: Any) -> list[Any]:
    return [th[0] * (x[1] - x[0]), x[0] * (th[1] - x[2]) - x[1], x[0] * x[1] - th[2] * x[2]]


def _ring(x: Any, th: Any) -> list[Any]:
    """Lorenz's model of 1996, with ten states."""
    return [(x[(i + 1) % 10] - x[i - 2]) * x[i - 1] - th[1] * x[i] + th[0] for i in range(10)]


class Oscillator(NamedTuple):
    """A model with its true `th`, and how it is sampled."""

    name: str
    drift: Callable[[Any, Any], list[Any]]
    th: Sequence[float]
    x0: Sequence[float]
    seen: Sequence[int]
    N: int
    dt: float
    irregular: bool = False


class Swings(NamedTuple):
    """An oscillator with its record, in which `y` is N×m."""

    model: Oscillator
    th: np.ndarray
    t: np.ndarray
    y: np.ndarray


VAN_DER_POL = Oscillator("Van der Pol", _van_der_pol, (1, 0.3, 0.2), (2, 0), (0,), 10_000, 0.05)
LORENZ = Oscillator("Lorenz", _lorenz, (10, 28, 8 / 3, 1, 1), (1, 1, 25), (0,), 2000, 0.02, True)
RING = Oscillator(
    "Lorenz 96", _ring, (8, 1, 0.5, 0.5), 2 + 3 * np.sin(np.arange(10)), (0, 2, 4, 6, 8), 1000, 0.02
)


def swing(model: Oscillator) -> Swings:
    """Draw a record by Euler and Maruyama's scheme."""
    rng = np.random.default_rng(0)
    *_, process_sd, reading_sd = model.th
    spread = rng.uniform(0.25, 1.75, model.N) if model.irregular else np.ones(model.N)
    t = model.dt * np.cumsum(spread)
    steps = int(np.clip(_EULER_STEPS // model.N, 2, 20))
    x, y = list(map(float, model.x0)), np.empty((model.N, len(model.seen)))
    y[0] = [x[i] for i in model.seen]
    for k, h in enumerate((np.diff(t) / steps).tolist(), 1):
        for kicks in rng.normal(0, process_sd * h**0.5, (steps, len(x))).tolist():
            rates = model.drift(x, model.th)
            x = [old + h * rate + kick for old, rate, kick in zip(x, rates, kicks, strict=True)]
        y[k] = [x[i] for i in model.seen]
    return Swings(model, np.array(model.th, float), t, y + rng.normal(0, reading_sd, y.shape))
