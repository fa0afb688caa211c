"""Times, inputs and outputs that belong together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdkf_tf import input_function
from cdkf_tf.arrays import Array, as_choice, as_signals, as_times


@dataclass(frozen=True, eq=False)
class Signals:
    """Checked arrays of our own. Unlike a Record, they need not hold any observation."""

    t: Array
    u: Array
    """r×N, where r may be 0."""
    y: Array
    """m×N, with NaN where missing."""
    hold: str
    function: Callable[[Any], Any] | None = None
    """The input as a function of time, if it was given so. `u` then only samples it."""
    pieces: tuple[tuple[int, input_function.Pieces], ...] = ()
    """Polynomials that stand for an input function, each with the sample at which it begins."""

    @classmethod
    def convert(cls, t: Any, u: Any, y: Any, hold: str) -> "Signals":
        """Check and copy a user's arguments."""
        t = as_times(t)
        y = as_signals(y, "y", t.size, nan_ok=True)
        return cls._with_input(t, u, y, hold)

    @classmethod
    def planned(cls, t: Any, u: Any, outputs: int, hold: str, y: Any = np.nan) -> "Signals":
        """The same for an experiment not yet run. `y` is 0 where it will measure, else NaN."""
        t = as_times(t)
        return cls._with_input(t, u, np.broadcast_to(y, (outputs, t.size)), hold)

    @classmethod
    def _with_input(cls, t: Array, u: Any, y: Array, hold: str) -> "Signals":
        as_choice(hold, "hold", ("zoh", "foh"))
        if callable(u):
            return cls(t, input_function.sampler(u, t)(t), y, hold, u, _pieces(u, t, 0))
        return cls(t, np.zeros((0, t.size)) if u is None else as_signals(u, "u", t.size), y, hold)

    def require_observation(self, where: str = "y") -> None:
        """Refuse outputs that are all missing."""
        if np.isnan(self.y).all():
            raise ValueError(f"nothing is observed: {where} holds no value, or only NaN")

    def including(self, times: Array) -> tuple["Signals", np.ndarray]:
        """Add unobserved samples at `times`, none before the first. Also return where they are."""
        before = np.searchsorted(self.t, times, side="right") - 1
        u = self.u[:, before]
        if self.function is not None:
            sample = input_function.sampler(self.function, self.t)
            if not np.allclose(sample(self.t), self.u, rtol=1e-12, atol=0):
                raise ValueError(
                    "u refers to a variable that changed after the record was built, so it is not "
                    "known at new times: build the record again"
                )
            u = sample(times)
        elif self.hold == "foh":
            after = np.minimum(before + 1, self.t.size - 1)
            length = self.t[after] - self.t[before]
            u = u + (self.u[:, after] - u) * (times - self.t[before]) / np.where(length, length, 1)
        t = np.concatenate([self.t, times])
        order = np.argsort(t, kind="stable")
        y = np.pad(self.y, ((0, 0), (0, times.size)), constant_values=np.nan)
        u, pieces = np.hstack([self.u, u]), _pieces(self.function, t[order], 0)
        merged = Signals(t[order], u[:, order], y[:, order], self.hold, self.function, pieces)
        return merged, np.argsort(order)[self.t.size :]

    def followed_by(self, future: "Signals") -> "Signals":
        """Append later samples. An input function of theirs applies from our last sample on."""
        t, u, y = (np.hstack([getattr(self, name), getattr(future, name)]) for name in "tuy")
        last = self.t.size - 1
        return Signals(t, u, y, self.hold, None, self.pieces + _pieces(future.function, t, last))


def _pieces(
    function: Callable[[Any], Any] | None, t: Array, first: int
) -> tuple[tuple[int, input_function.Pieces], ...]:
    if function is None or t.size - first < 2:
        return ()
    return ((first, input_function.split(function, t[first:])),)
