"""A model at its values, and where its filter stands. Neither ever changes."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data import steps
from cdkf_tf.data.batch import Batch
from cdkf_tf.data.clock import Clock
from cdkf_tf.data.record import Description
from cdkf_tf.data.signals import Signals
from cdkf_tf.data.steps import Reading
from cdkf_tf.engines.protocol import Moments
from cdkf_tf.engines.readings.engine import unwrapped
from cdkf_tf.engines.stepping import Outcome, Stepper
from cdkf_tf.support.arrays import Array


class Position(NamedTuple):
    """All that the samples so far have left."""

    state: Array
    """The Stepper's."""
    t: Array
    u: Array
    """The last sample's time and inputs, after those of any that a dead time still holds back."""
    limits: bool
    """Whether the Stepper is the one that takes readings at a limit."""
    clock: Clock | None = None
    mean: Array | None = None
    cov: Array | None = None
    loglik: float = 0.0
    samples: int = 0
    interval: float = 0.0
    """The last that had any length."""
    seed: int = 0
    """Of the last sample's quantile residuals."""


class Running:
    """Takes a filter from one Position to the next."""

    def __init__(
        self, model: Any, values: Array, about: Description, time_unit: str | None
    ) -> None:
        self.model, self.values, self.about, self.time_unit = model, values, about, time_unit
        self.r, self.m = len(about.u_names), len(about.y_names)
        self._engine, self._holds = unwrapped(model.engine), tuple(about.hold)
        self._delays, self._plain = self._engine.delays(values), steps.Holds(self._holds, self.m)
        self.longest_delay = float(self._delays.max(initial=0))
        self._steppers: dict[tuple[bool, bool], Stepper] = {}

    def stepper(self, limits: bool, curved: bool = False) -> Stepper:
        """A `curved` input, from a function, needs a kernel of its own with the same state."""
        if (limits, curved) not in self._steppers:
            t = np.arange(1.0 + curved)
            u = (lambda _: np.zeros(self.r)) if curved else np.zeros((self.r, 1))
            example = Signals.planned(t, u, self.m, self._holds)
            example = replace(example, side=np.zeros(example.y.shape) if limits else None)
            self._steppers[limits, curved] = self._engine.stepper(Batch([example]), self.values)
        return self._steppers[limits, curved]

    def start(self, limits: bool) -> Position:
        """Before the first sample."""
        return Position(self.stepper(limits).start, np.zeros(0), np.zeros((self.r, 0)), limits)

    def update(
        self, at: Position, time: float, u: Array, reading: Reading
    ) -> tuple[Position, Outcome, float]:
        """After one more sample, with that sample's outcome and its term of ln L."""
        stepper = self.stepper(at.limits)
        if reading.side is not None and not (at.limits or stepper.needs_signals):
            plain, stepper = stepper, self.stepper(limits=True)
            at = at._replace(state=stepper.adopted(plain, at.state), limits=True)
        t, inputs = np.concatenate([at.t, (time,)]), np.concatenate([at.u, u[:, None]], 1)
        if self.longest_delay:
            rows, ends = steps.rows_of(Batch([self._unread(t, inputs)]), self._delays)
            rows = rows[ends[-2] if at.samples else 0 :]
        else:
            rows = self._plain.row(t, inputs)
        reading.write(rows[-1])
        signals = self._ending(t, inputs, reading) if stepper.needs_signals else None
        if signals is not None:
            stepper.admit(signals)
        state, chi, found = stepper(at.state, rows)
        at = at._replace(seed=stepper.seed_after(signals, at.samples + 1, at.seed))
        outcome = stepper.outcome(found, reading.y, signals, at.seed)
        return self._moved(at, state, outcome, chi, t, inputs, 1), outcome, -chi

    def through(self, signals: Signals, limits: bool) -> Position:
        """After a whole record."""
        if signals.pieces and self.longest_delay:
            raise ValueError(
                "with a dead time, a tracker needs the record's inputs as an array, not a function"
            )
        at, t, u = self.start(limits or signals.side is not None), signals.t, signals.u
        stepper = self.stepper(at.limits, bool(signals.pieces))
        stepper.admit(signals)
        state, chi, found = stepper(at.state, steps.rows_of(Batch([signals]), self._delays)[0])
        at = at._replace(seed=stepper.seed_after(signals, t.size, at.seed))
        last = Reading(signals.y[:, -1])
        outcome = stepper.outcome(found, last.y, self._ending(t, u, last), at.seed)
        return self._moved(at, state, outcome, chi, t, u, t.size)

    def forecast(self, at: Position, times: Array, u: Any) -> tuple[Signals, Moments]:
        """Samples that end with these times, and their moments, of which only those count."""
        if at.samples:
            signals = self._unread(at.t, at.u).continued(times, u)
        else:
            signals = Signals.planned(times, u, self.m, self._holds)
        rows, ends = steps.rows_of(Batch([signals]), self._delays)
        stepper, state, found = self.stepper(at.limits, bool(signals.pieces)), at.state, []
        for first, end in itertools.pairwise(np.append(0, ends)[at.t.size :]):
            state, _, one = stepper(state, rows[first:end])
            found.append(one)
        return signals, stepper.moments(found, signals)

    def _unread(self, t: Array, u: Array) -> Signals:
        return Signals(t, u, np.full((self.m, t.size), np.nan), self._holds)

    def _ending(self, t: Array, u: Array, reading: Reading) -> Signals:
        """The last sample with its readings, after the one before without any."""
        t, u, y_sd, side = t[-2:], u[:, -2:], reading.y_sd, reading.side

        def last(entries: Array, fill: float) -> Array:
            return np.column_stack([np.full((self.m, t.size - 1), fill), entries])

        y_sd, side = (None if one is None else last(one, 0) for one in (y_sd, side))
        return Signals(t, u, last(reading.y, np.nan), self._holds, y_sd, side=side)

    def _moved(
        self, at: Position, state: Array, outcome: Outcome, chi: float, t: Array, u: Array, new: int
    ) -> Position:
        first = -1
        if self.longest_delay:  # One more than the dead time covers, so that no rounding matters.
            first = max(int(np.searchsorted(t, t[-1] - self.longest_delay)) - 2, 0)
        return Position(
            state,
            t[first:].copy(),
            u[:, first:].copy(),
            at.limits,
            at.clock,
            outcome.mean.copy(),
            outcome.cov.copy(),
            at.loglik - chi,
            at.samples + new,
            float(t[-1] - t[-2]) if t.size > 1 and t[-1] > t[-2] else at.interval,
            at.seed,
        )
