"""One experiment's data."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cdkf_tf.data import frames
from cdkf_tf.data.batch import Batch
from cdkf_tf.data.signals import Signals
from cdkf_tf.support.arrays import Array, as_number, as_real, as_times, frozen


class Record:
    """The times, inputs and outputs of one experiment. It copies them, and never changes.

    Parameters
    ----------
    t : array, shape (N,)
        Times that do not decrease. They may be uneven and may repeat. The prior belongs to `t[0]`.
    u : array of shape (r, N), function of time, or None
    y : array, shape (m, N)
        NaN is a missing value. Every other value counts, the first column too.
    hold : {"zoh", "foh", "impulse"}, or a list with one for each input
        Whether an input array is held from each sample to the next, is linear between them, or
        holds amounts that are each given just after that sample's reading.
    y_sd : array of shape (m, N), or one number, optional
        Each reading's known standard error. Its square adds to the diagonal of `v_cov`.
    known : dict, optional
        This record's own values of the model's fixed parameters.
    name : str, optional
        It labels the record's own estimates, as in `T0[a]`, and its plots.
    y_names, u_names : sequences of str, optional
    t_name : str, optional
        Names for tables and plots.
    """

    def __init__(
        self,
        t: Any,
        u: Any,
        y: Any,
        hold: Any = "zoh",
        *,
        y_sd: Any = None,
        known: Mapping[str, float] | None = None,
        name: Any = None,
        y_names: Sequence[str] | None = None,
        u_names: Sequence[str] | None = None,
        t_name: str = "t",
    ) -> None:
        self._signals = replace(Signals.convert(t, u, y, hold, y_sd), known=_as_known(known))
        self._hold = hold if isinstance(hold, str) else self._signals.hold
        self._name = None if name is None else str(name)
        self._signals.require_observation()
        self._y_names = _names(y_names, y, "y", len(self._signals.y))
        self._u_names = _names(u_names, u, "u", len(self._signals.u))
        self._t_name = str(t_name)
        self._clock: tuple[Any, str] | None = None
        self._batches: dict[bool, tuple[tuple[Record, ...], Batch]] = {}

    @classmethod
    def from_frame(
        cls,
        df: Any,
        y: Any,
        u: Any = None,
        t: Any = None,
        time_unit: str = "s",
        hold: str = "zoh",
    ) -> "Record":
        """Take a record from a pandas data frame with one row for each sample.

        Parameters
        ----------
        df : pandas.DataFrame
        y, u : column label or list of them
        t : column label, optional
            By default the times are the index.
        time_unit : {"s", "min", "h", "D", "W", "ms", "us", "ns"}
            Dates and durations become this unit since the first row. Numbers are taken as they are.
        hold : {"zoh", "foh"}
        """
        frames.require_frame(df)
        frames.seconds_in(time_unit)
        y_labels, u_labels = frames.labels(df, y), frames.labels(df, u)
        if not y_labels or not len(df):
            raise ValueError("nothing is observed: the frame has no rows, or y names no column")

        def read(chosen: list[Any], nan_ok: bool) -> list[Array]:
            return [
                frames.numbers(frames.column(df, label), f"column {label!r}", nan_ok=nan_ok)
                for label in chosen
            ]

        source = frames.index_as_times(df) if t is None else frames.column(df, t)
        what = "the frame's index" if t is None else f"column {t!r}"
        t_name = "t" if source.name is None else str(source.name)
        if (dates := frames.clock(source)) is None:
            times = frames.numbers(source, what, nan_ok=False)
        else:
            times = frames.elapsed(dates, dates[0], time_unit, what)
            t_name = f"{t_name} ({time_unit} since {dates[0]})"
            if (falls := np.flatnonzero(np.diff(times) < 0)).size:
                raise ValueError(
                    f"{what} decreases from {dates[falls[0]]} to {dates[falls[0] + 1]}: sort the "
                    "rows by time, or, if the clocks went back, give the dates their time zone "
                    "with tz_localize(zone, ambiguous='infer')"
                )
        record = cls(
            as_times(times, what),
            read(u_labels, nan_ok=False) or None,
            read(y_labels, nan_ok=True),
            hold,
            y_names=[str(label) for label in y_labels],
            u_names=[str(label) for label in u_labels],
            t_name=t_name,
        )
        record._clock = None if dates is None else (dates[0], time_unit)
        return record

    @property
    def t(self) -> Array:
        """The times, shape (N,)."""
        return frozen(self._signals.t)

    @property
    def u(self) -> Array | None:
        """The inputs at the samples, r×N, or None."""
        return frozen(self._signals.u) if len(self._signals.u) else None

    @property
    def y(self) -> Array:
        """The outputs, m×N."""
        return frozen(self._signals.y)

    @property
    def hold(self) -> str | tuple[str, ...]:
        """How the inputs run between samples: one word for all, or one for each."""
        return self._hold

    @property
    def y_sd(self) -> Array | None:
        """The readings' known standard errors, m×N, or None."""
        return None if self._signals.y_sd is None else frozen(self._signals.y_sd)

    @property
    def known(self) -> dict[str, float]:
        """The record's own values of fixed parameters."""
        return dict(self._signals.known)

    @property
    def name(self) -> str | None:
        """The record's name, if it has one."""
        return self._name

    @property
    def y_names(self) -> tuple[str, ...]:
        """The outputs' names."""
        return self._y_names

    @property
    def u_names(self) -> tuple[str, ...]:
        """The inputs' names."""
        return self._u_names

    @property
    def t_name(self) -> str:
        """The label of a time axis."""
        return self._t_name

    def __repr__(self) -> str:
        return (
            f"<Record of {self.t.size} samples from t = {self.t[0]:g} to {self.t[-1]:g}, "
            f"y = {list(self.y_names)}, u = {list(self.u_names)}, hold = {self.hold!r}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_batches": {}}


def _as_known(known: Any) -> dict[str, float]:
    if known is None:
        return {}
    if not hasattr(known, "items"):
        raise TypeError(f"known must be a dict of parameters' values, not {type(known).__name__}")
    return {name: as_number(value, f"known[{name!r}]") for name, value in known.items()}


def _names(given: Any, signals: Any, letter: str, count: int) -> tuple[str, ...]:
    if given is None and count == 1:
        given = getattr(signals, "name", None) if hasattr(signals, "iloc") else None
    if given is None:
        return (letter,) if count == 1 else tuple(f"{letter}{i}" for i in range(count))
    names = (str(given),) if np.isscalar(given) else tuple(map(str, given))
    if len(names) != count:
        raise ValueError(f"{letter}_names has {len(names)} names, but {letter} has {count} rows")
    return names


def as_record(record: Any) -> Record:
    """Refuse anything but one Record."""
    if not isinstance(record, Record):
        raise TypeError(
            f"expected a Record, but got {type(record).__name__}: "
            "make one with Record(t, u, y) or Record.from_frame"
        )
    return record


def as_records(data: Any) -> tuple[Record, ...]:
    """A Record, or a list of them, as a tuple. `batch_of` checks the rest."""
    records = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not records:
        raise ValueError("nothing is observed: the list of records is empty")
    as_record(records[0])
    return records


def batch_of(data: Any) -> Batch:
    """Lay out a Record, or a list of them. The first remembers the result for the next call."""
    records = as_records(data)
    remembered = records[0]._batches.get(len(records) > 1)
    if remembered is not None and remembered[0] == records[1:]:
        return remembered[1]
    for i, record in enumerate(map(as_record, records)):
        for letter, first, own in (
            ("y", records[0].y_names, record.y_names),
            ("u", records[0].u_names, record.u_names),
        ):
            if len(own) != len(first) or (own != first and sorted(own) == sorted(first)):
                raise ValueError(
                    f"record {i} has {letter} = {list(own)} but record 0 has {letter} = "
                    f"{list(first)}: records need the same signals in the same order"
                )
    units = {record._clock[1] for record in records if record._clock is not None}
    if len(set(map(frames.seconds_in, units))) > 1:
        raise ValueError(f"the records have the time units {sorted(units)}, but need the same one")
    batch = Batch([record._signals for record in records])
    records[0]._batches[len(records) > 1] = (records[1:], batch)
    return batch


def signals_of(record: Any) -> Signals:
    """The arrays of one Record."""
    return as_record(record)._signals


def times_in(record: Record, t: Any) -> Array:
    """Times on the record's axis, in any order. They may be dates if the record came from dates."""
    if record._clock is not None and (dates := frames.clock(t if np.ndim(t) else [t])) is not None:
        return frames.elapsed(dates, *record._clock, "t")
    times = np.atleast_1d(as_real(t, "t"))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"t has shape {times.shape}, but must be a flat list of times")
    return times


def digest_of(record: Record) -> str:
    """A fingerprint of the record's times and inputs, and of its readings."""
    signals = signals_of(record)
    content = hashlib.sha256()
    for array in (signals.t, signals.u, np.nan_to_num(signals.y, nan=np.inf)):
        content.update(array.tobytes())
    return content.hexdigest()[:32]


def inputs_for(record: Record, u: Any, t: Any) -> Any:
    """A forecast's inputs at the times `t`, in the order of the record's own."""
    return u
