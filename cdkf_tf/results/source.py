"""What a result over time keeps of its record, for its tables and plots."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cdkf_tf.data.clock import Clock
from cdkf_tf.data.record import Record, description_of, signals_of
from cdkf_tf.engines.protocol import Moments
from cdkf_tf.engines.readings.predictive import Predictive
from cdkf_tf.support.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

StateNames = Sequence[str] | Mapping[int, str] | None

# A forecast's plot shows the readings from this many times its own length before it.
_LOOK_BACK = 3


@dataclass(frozen=True, eq=False)
class Source:
    """A record's names, dates and readings. Unlike a Record it holds no function, so it pickles."""

    y_names: tuple[str, ...]
    t: Array
    y: Array
    t_name: str = "t"
    name: str | None = None
    clock: Clock | None = None
    date_name: str = "t"
    """The name of the column that the dates came from."""
    x_names: tuple[str, ...] | None = None
    """The states' names, if the model has any."""
    side: Array | None = None
    """m×N, if some y is a limit: -1 where the reading was below it, 1 where above, and else 0."""
    predictives: tuple[Predictive, ...] = ()
    """Unless the readings are normal: a mixture of these, at the result's own times."""

    @classmethod
    def of(cls, record: Record) -> "Source":
        """From a record."""
        about = description_of(record)
        names = about.t_name, about.name, about.clock, about.t_column
        return cls(about.y_names, record.t, record.y, *names, side=signals_of(record).side)

    def foreseeing(self, moments: Moments, where: Any = slice(None)) -> "Source":
        """With the readings' distribution at some of the samples, if the moments know it."""
        parts = getattr(moments, "predictives", ())
        return replace(self, predictives=tuple(part.at(where) for part in parts))

    def errors(self, y: Array, mean: Array) -> Array:
        """Readings less their predictions. An angle's is taken round the circle."""
        errors = y - mean
        outputs = self.predictives[0].outputs if self.predictives else ()
        for row, output in zip(errors, outputs, strict=False):
            if period := output.family.period:
                row -= period * np.round(row / period)
        return errors

    @classmethod
    def without_readings(cls, outputs: int, y_names: tuple[str, ...] | None = None) -> "Source":
        """For a result that came from no record."""
        names = y_names or (("y",) if outputs == 1 else tuple(f"y{i}" for i in range(outputs)))
        return cls(names, np.zeros(0), np.zeros((outputs, 0)))

    @property
    def has_dates(self) -> bool:
        """Whether the times stand for dates."""
        return self.clock is not None and isinstance(self.clock.origin, datetime.datetime)

    def index(self, t: Array) -> Any:
        """The times as a pandas index: of dates or durations, if the record came from those."""
        pandas = import_pandas()
        if self.clock is None:
            return pandas.Index(t, name=self.t_name)
        return self.clock.dates(t).rename(self.date_name)

    def readings_near(self, t: Array) -> np.ndarray:
        """Which of the record's samples belong in a plot of the times `t`."""
        first, last = t.min(), t.max()
        if self.t.size and last > self.t[-1] <= first:
            first = self.t[-1] - _LOOK_BACK * (last - self.t[-1])
        return (self.t >= first) & (self.t <= last)

    def frame(self, t: Array, columns: Iterable[tuple[str, Array]]) -> "pd.DataFrame":
        """A data frame with a row for each time. A name that is taken gets an underscore."""
        named: dict[str, Array] = {}
        for name, values in columns:
            while name in named:
                name += "_"
            named[name] = values
        return import_pandas().DataFrame(named, index=self.index(t), copy=True)


class Sourced:
    """A result that remembers its Source, beside its fields."""

    _origin: Source | None = None

    def sourced(self, source: Source) -> Self:
        """Note where a new result came from, and return it."""
        vars(self)["_origin"] = source
        return self

    def _source_for(self, outputs: int) -> Source:
        return self._origin or Source.without_readings(outputs)


def name_states(given: StateNames, count: int, source: Source) -> dict[int, str]:
    """The states to show, by position, given all their names or a dict of some.

    States that the model names may also be chosen by those names.
    """
    if source.x_names is not None and not isinstance(given, Mapping):
        own = source.x_names
        asked = own if given is None else [given] if isinstance(given, str) else list(given)
        if set(asked) <= set(own):
            return {own.index(name): name + "_state" * (name in source.y_names) for name in asked}
        if len(asked) != count:
            raise ValueError(f"states is {given!r}, but the model's states are {', '.join(own)}")
    if given is None:
        return {i: "x" if count == 1 else f"x{i}" for i in range(count)}
    if isinstance(given, Mapping):
        unknown = [i for i in given if i not in range(count)]
        if unknown:
            raise ValueError(
                f"states has the key {unknown[0]!r}, but the states' positions are 0 to {count - 1}"
            )
        return {int(i): str(name) for i, name in given.items()}
    names = [given] if isinstance(given, str) else list(given)
    if len(names) not in (0, count):
        raise ValueError(
            f"states has {len(names)} names, but the model has {count} states: name them all, or "
            "choose some by position, as in {0: 'level'}"
        )
    return dict(enumerate(map(str, names)))


def import_pandas() -> Any:
    """pandas, or an error that says how to get it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "to_frame needs pandas: install cdkf_tf with its extra, cdkf_tf[pandas]"
        ) from error
    return pandas
