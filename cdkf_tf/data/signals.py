"""Times, inputs and outputs that belong together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cdkf_tf.data import input_function, labels, splines
from cdkf_tf.support.arrays import Array, as_choice, as_number, as_signals, as_times

HOLDS = ("zoh", "foh", "cubic", "impulse")
_LARGEST_ERROR = 1e150


@dataclass(frozen=True, eq=False)
class Signals:
    """Checked arrays of our own."""

    t: Array
    u: Array
    """r×N, where r may be 0."""
    y: Array
    """m×N, with NaN where missing."""
    hold: tuple[str, ...]
    """For each input, one of HOLDS."""
    y_sd: Array | None = None
    """m×N. It is 0 where nothing is known of a reading."""
    function: Callable[[Any], Any] | None = None
    """The input as a function of time, if it was given so. `u` then only samples it."""
    pieces: tuple[tuple[int, input_function.Pieces], ...] = ()
    """Polynomials that stand for an input function, each with the sample at which it begins."""
    known: Mapping[str, float] = field(default_factory=dict)
    """The record's own values of fixed parameters."""
    slopes: Array | None = None
    """r×N, if an input has the cubic hold: the slopes of its spline."""
    side: Array | None = None
    """m×N, if some y is a limit: -1 where the reading was below it, 1 where above, and else 0."""
    is_row: np.ndarray | None = None
    """If times were added only to be looked at, False for those. No total starts again there."""

    @classmethod
    def convert(cls, t: Any, u: Any, y: Any, hold: Any, y_sd: Any = None) -> "Signals":
        """Check and copy a user's arguments."""
        labels.warn_if_unpaired(t=t, u=u, y=y, y_sd=y_sd)
        t = as_times(t)
        return cls._with_input(t, u, as_signals(y, "y", t.size, nan_ok=True), hold, y_sd)

    @classmethod
    def planned(
        cls, t: Any, u: Any, outputs: int, hold: Any, y: Any = np.nan, y_sd: Any = None
    ) -> "Signals":
        """The same for an experiment not yet run. `y` is 0 where it will measure, else NaN."""
        labels.warn_if_unpaired(t=t, u=u, y_sd=y_sd)
        t = as_times(t)
        return cls._with_input(t, u, np.broadcast_to(y, (outputs, t.size)), hold, y_sd)

    @classmethod
    def _with_input(cls, t: Array, u: Any, y: Array, hold: Any, y_sd: Any) -> "Signals":
        errors = None if y_sd is None else as_errors(y_sd, y)
        if not callable(u):
            inputs = np.zeros((0, t.size)) if u is None else as_signals(u, "u", t.size)
            return cls(t, inputs, y, as_holds(hold, len(inputs)), errors)._splined()
        inputs = input_function.sampler(u, t)(t)
        holds = as_holds(hold, len(inputs))
        if "impulse" in holds:
            raise ValueError(
                'hold="impulse" needs u as an array of amounts, but u is a function of time'
            )
        return cls(t, inputs, y, holds, errors, u, _pieces(u, t, 0))

    def _splined(self) -> "Signals":
        return replace(self, slopes=splines.slopes_of(self.t, self.u, self.held("cubic")))

    def with_limits(self, below: Any, above: Any) -> "Signals":
        """The same, where y holds a limit wherever one of these masks is set."""
        if below is None and above is None:
            return self
        return replace(self, side=as_sides(below, above, self.y))

    def held(self, kind: str) -> np.ndarray:
        """Which inputs have this kind of hold."""
        return np.array([hold == kind for hold in self.hold], bool)

    def require_observation(self, where: str = "y") -> None:
        """Refuse outputs that are all missing."""
        if np.isnan(self.y).all():
            raise ValueError(f"nothing is observed: {where} holds no value, or only NaN")

    def including(self, times: Array) -> tuple["Signals", np.ndarray]:
        """Add unobserved samples at those `times` that have none. Also return where all stand."""
        if times.min() < self.t[0]:
            raise ValueError(
                f"t holds {times.min():.15g}, before the record's start at {self.t[0]:.15g}, "
                "where the model's prior begins"
            )
        if times.max() > self.t[-1] and self.function is None and not self.held("impulse").all():
            raise ValueError(
                f"t holds {times.max():.15g}, past the record's end at {self.t[-1]:.15g}, where "
                "the input is not known: use forecast, which takes one"
            )
        new = np.setdiff1d(times, self.t)
        order = np.argsort(np.concatenate([self.t, new]), kind="stable")

        def merged(own: Array, added: Any) -> Array:
            return np.hstack([own, np.broadcast_to(added, (len(own), new.size))])[:, order]

        t, u, slopes = merged(self.t[None], new)[0], self._inputs_at(new), None
        if self.slopes is not None:
            # The spline stays the one through the record's own samples.
            curved, added = splines.at_times(self.t, self.u, self.slopes, new)
            u, slopes = np.where(self.held("cubic")[:, None], curved, u), merged(self.slopes, added)
        longer = replace(
            self,
            t=t,
            u=merged(self.u, u),
            slopes=slopes,
            y=merged(self.y, np.nan),
            y_sd=None if self.y_sd is None else merged(self.y_sd, 0.0),
            pieces=_pieces(self.function, t, 0),
            side=None if self.side is None else merged(self.side, 0.0),
            is_row=merged(np.ones((1, self.t.size)), 0.0)[0] > 0,
        )
        return longer, np.searchsorted(t, times, side="right") - 1

    def _inputs_at(self, times: Array) -> Array:
        """The inputs between the samples."""
        if self.function is not None and times.size:
            sample = input_function.sampler(self.function, self.t)
            if not np.allclose(sample(self.t), self.u, rtol=1e-12, atol=0):
                raise ValueError(
                    "u refers to a variable that changed after the record was built, so it is not "
                    "known at new times: build the record again"
                )
            return sample(times)
        before = np.searchsorted(self.t, times, side="right") - 1
        after = np.minimum(before + 1, self.t.size - 1)
        length = self.t[after] - self.t[before]
        share = (times - self.t[before]) / np.where(length, length, 1)
        rise = (self.u[:, after] - self.u[:, before]) * self.held("foh")[:, None]
        return (self.u[:, before] + share * rise) * ~self.held("impulse")[:, None]

    def continued(self, t: Array, u: Any) -> "Signals":
        """Append unobserved samples. An input function for them applies from our last sample on."""
        if as_times(t)[0] < self.t[-1]:
            raise ValueError(
                f"t starts at {t[0]:.15g}, before the record's end at {self.t[-1]:.15g}: "
                "for times within the record, use smooth"
            )
        future = Signals.planned(t, u, len(self.y), "zoh")
        if u is None and len(self.u):
            raise ValueError("the record has an input, so a forecast needs u: its values at t")
        if len(future.u) != len(self.u):
            raise ValueError(f"u has {len(future.u)} rows but the record has {len(self.u)} inputs")
        if future.function is not None and "impulse" in self.hold:
            raise ValueError("the record has impulses, so u must be an array and not a function")
        times = np.concatenate([self.t, future.t])
        longer = replace(
            self,
            t=times,
            u=np.hstack([self.u, future.u]),
            y=np.hstack([self.y, future.y]),
            y_sd=None if self.y_sd is None else np.pad(self.y_sd, ((0, 0), (0, t.size))),
            side=None if self.side is None else np.pad(self.side, ((0, 0), (0, t.size))),
            function=None,
            pieces=self.pieces + _pieces(future.function, times, self.t.size - 1),
        )
        if future.function is None:
            return longer._splined()
        slopes = None if self.slopes is None else np.pad(self.slopes, ((0, 0), (0, t.size)))
        return replace(longer, slopes=slopes)


def as_holds(hold: Any, inputs: int) -> tuple[str, ...]:
    """Each input's hold, given one for all or a list."""
    if not isinstance(hold, list | tuple | np.ndarray):
        return (as_choice(hold, "hold", HOLDS),) * inputs
    if len(hold) != inputs:
        raise ValueError(
            f"hold has {len(hold)} entries but u has {inputs} rows: give one word for all the "
            "inputs, or one for each"
        )
    return tuple(str(as_choice(word, f"hold[{i}]", HOLDS)) for i, word in enumerate(hold))


def as_sides(below: Any, above: Any, y: Array) -> Array | None:
    """The `side` of Signals, from a user's masks."""
    low, high = _as_mask(below, "below", y), _as_mask(above, "above", y)
    if (low & high).any():
        where = np.argwhere(low & high)[0].tolist()
        raise ValueError(f"y{where} is marked as both below and above: clear one mark")
    return 1.0 * high - low if (low | high).any() else None


def _as_mask(given: Any, name: str, y: Array) -> np.ndarray:
    """Where a reading is past its limit. An empty cell is no mark."""
    if given is None:
        return np.zeros(y.shape, bool)
    marks = np.nan_to_num(as_signals(given, name, y.shape[1], nan_ok=True))
    if marks.shape != y.shape:
        raise ValueError(f"{name} has {len(marks)} rows but y has {len(y)}: each output needs one")
    for bad, fault in (
        ((marks != 0) & (marks != 1), "is neither True nor False. The limit itself belongs in y"),
        ((marks == 1) & np.isnan(y), "is set where y is NaN: y must hold the limit there"),
    ):
        if bad.any():
            raise ValueError(f"{name}{np.argwhere(bad)[0].tolist()} {fault}")
    return marks == 1


def as_errors(y_sd: Any, y: Array) -> Array:
    """Each reading's standard error. One number serves for all."""
    if np.ndim(y_sd) == 0:
        errors = np.full(y.shape, as_number(y_sd, "y_sd"))
    else:
        errors = as_signals(y_sd, "y_sd", y.shape[1], nan_ok=True)
    if errors.shape != y.shape:
        raise ValueError(f"y_sd has {len(errors)} rows but y has {len(y)}: each output needs one")
    for bad, fault in (
        (errors < 0, "is negative, but a standard error is at least 0"),
        (errors > _LARGEST_ERROR, "is too large to be squared: mark that reading as missing"),
        (np.isnan(errors) & ~np.isnan(y), "is NaN where y has a reading: give its error, or 0"),
    ):
        if bad.any():
            raise ValueError(f"y_sd{np.argwhere(bad)[0].tolist()} {fault}")
    return np.nan_to_num(errors)


def _pieces(
    function: Callable[[Any], Any] | None, t: Array, first: int
) -> tuple[tuple[int, input_function.Pieces], ...]:
    if function is None or t.size - first < 2:
        return ()
    return ((first, input_function.split(function, t[first:])),)
