"""A running filter: a model at its values, which takes steps from a state that is handed in."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data.signals import Signals
from cdkf_tf.kernels import stepping
from cdkf_tf.kernels.stepping import ROOM, Advance, Form, Report
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError


class Outcome(NamedTuple):
    """One sample's entries in a Filtering."""

    mean: Array
    cov: Array
    y_mean: Array
    y_cov: Array
    standardized: Array


class Stepper:
    """It keeps nothing from call to call. A state is flat, and so is each step's `Row`.

    `cached` keeps the compiled kernel with the model.
    """

    needs_signals = False
    """Whether `admit` and `outcome` look at the samples themselves."""

    def __init__(
        self, cached: Callable[..., Any], advance: Advance, constants: Any, start: Any, form: Form
    ) -> None:
        self.form, self.start, self._like = form, _flat(start), start
        self._constants = tf.constant(_flat(constants))
        self._blank = np.zeros(1 + self.start.size + ROOM * stepping.size_of(form.row))
        self._graph, report = cached(
            (Stepper, form), lambda: stepping.compiled(advance, constants, start, form)
        )
        self._report = _reader(report, self.start.size)

    def __call__(self, state: Array, rows: Array) -> tuple[Array, float, Any]:
        """The state after one step or more, their chi, and what the last one found.

        It raises UndefinedLikelihoodError if one fails.
        """
        chi, size = 0.0, state.size
        for first in range(0, len(rows), ROOM):
            some, vector = rows[first : first + ROOM], self._blank.copy()
            vector[0], vector[1 : 1 + size] = len(some), state
            vector[1 + size : 1 + size + some.size] = some.ravel()
            result = self._graph(self._constants, vector).numpy()
            state, report = result[:size], self._report(result)
            if report.failed >= 0:
                raise self._error(some, report)
            chi += float(report.chi)
        return state, chi, report.found

    def _error(self, rows: Array, report: Report) -> UndefinedLikelihoodError:
        """Why a call with these steps failed."""
        raise NotImplementedError

    def admit(self, signals: Signals) -> None:
        """Refuse readings that the model cannot have given."""

    def seed_after(self, signals: Any, count: int, seed: int) -> int:
        """The seed of the residuals after `count` samples, of which `signals` are the newest."""
        return seed

    def outcome(self, found: Any, y: Array, signals: Any, seed: int) -> Outcome:
        """Of the sample with this seed and these readings. `signals` end with it, if needed."""
        raise NotImplementedError

    def moments(self, found: Sequence[Any], signals: Signals) -> Any:
        """The Moments of the `signals`, of which the last were found with nothing read."""
        unread = np.full(self.form.m, np.nan)
        each = [self.outcome(one, unread, None, 0)[:4] for one in padded(found, signals)]
        mean, cov, y_mean, y_cov = map(np.stack, zip(*each, strict=True))
        return mean.T, cov, y_mean.T, y_cov

    def adopted(self, other: "Stepper", state: Array) -> Array:
        """The state of the same model's plain Gaussian filter, as one of its own."""
        return state

    def named(self, state: Array) -> dict[str, Array]:
        """A state's arrays by name, for a file."""
        parts = tf.nest.flatten(_reader(self._like, 0)(state))
        return dict(zip(_names(self._like), parts, strict=True))

    def joined(self, arrays: dict[str, Any]) -> Array:
        """The reverse of `named`. It raises ValueError for the state of another kind of filter."""
        shapes = {name: part.shape for name, part in self.named(self.start).items()}
        if {name: np.shape(part) for name, part in arrays.items()} != shapes:
            raise ValueError("its filter has a state of another kind or size")
        return _flat([arrays[name] for name in shapes])


def padded(found: Sequence[Any], signals: Signals) -> list[Any]:
    """One entry for each sample. The earlier samples, of which nothing is asked, get a copy."""
    return [*[found[0]] * (signals.t.size - len(found)), *found]


def _flat(nested: Any) -> Array:
    return np.concatenate([np.ravel(part) for part in tf.nest.flatten(nested)], dtype=float)


def _reader(like: Any, first: int) -> Callable[[Array], Any]:
    """Unpacks a vector from this place on, in a tenth of the time that `tf.nest` would take."""
    if not isinstance(like, tuple):
        place, shape = slice(first, first + math.prod(like.shape)), tuple(like.shape)
        return lambda vector: vector[place].reshape(shape)
    firsts = first + np.cumsum([0, *map(stepping.size_of, like)])
    parts, make = list(map(_reader, like, firsts.tolist())), getattr(like, "_make", tuple)
    return lambda vector: make([part(vector) for part in parts])


def _names(nested: Any, path: str = "") -> Iterator[str]:
    if not isinstance(nested, tuple):
        yield path[1:]
        return
    for name, part in zip(getattr(nested, "_fields", ()), nested, strict=True):
        yield from _names(part, f"{path}.{name}")
