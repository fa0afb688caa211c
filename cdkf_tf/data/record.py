"""One experiment's data."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data import future_inputs, labels
from cdkf_tf.data.batch import Batch
from cdkf_tf.data.clock import Clock, seconds_in
from cdkf_tf.data.frame_reader import FrameReader, Part, Request
from cdkf_tf.data.signals import Signals
from cdkf_tf.support.arrays import Array, as_number, as_real, frozen
from cdkf_tf.support.errors import CdkfWarning, warn


class Description(NamedTuple):
    """All that a Record holds besides its Signals."""

    hold: str | tuple[str, ...]
    y_names: tuple[str, ...]
    u_names: tuple[str, ...]
    t_name: str = "t"
    """The label of a time axis, which says what the numbers count if they came from dates."""
    name: str | None = None
    clock: Clock | None = None
    digest: str | None = None
    """That of the record which this one was made from by blanking readings."""

    @property
    def t_column(self) -> str:
        """The name of the times alone, as for a column of dates."""
        return self.t_name if self.clock is None else self.t_name.rpartition(" (")[0]


class Record:
    """The times, inputs and outputs of one experiment. It copies them, and never changes.

    Parameters
    ----------
    t : array, shape (N,)
        Times that do not decrease. They may be uneven and may repeat. The prior belongs to `t[0]`.
    u : array of shape (r, N), function of time, or None
    y : array, shape (m, N)
        NaN is a missing value. Every other value counts, the first column too. A record
        with no reading adds nothing to ln L, and can still be forecast.
    hold : {"zoh", "foh", "cubic", "impulse"}, or a list or dict with one for each input
        Whether an input array is held from each sample to the next, is linear between them,
        follows SciPy's default `CubicSpline` through them, or holds amounts that are each given
        just after that sample's reading.
    y_sd : array of shape (m, N), or one number, optional
        Each reading's known standard error. Its square adds to the diagonal of `v_cov`.
    below, above : boolean arrays of shape (m, N), optional
        Where one is set, y holds a limit that the reading was below, or above.
    known : dict, optional
        This record's own values of the model's fixed parameters.
    name : str, optional
        It labels the record's own estimates, as in `T0[a]`, and its plots.
    y_names, u_names : sequences of str, optional
    t_name : str, optional
        Names for tables and plots. By default they are those that pandas objects carry.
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
        below: Any = None,
        above: Any = None,
    ) -> None:
        y_sd = labels.errors_in_order(y_sd, _listed(y_names) or labels.signal_names(y))
        hold = labels.holds_in_order(hold, _listed(u_names) or labels.signal_names(u))
        labels.warn_if_unpaired(y=y, below=below, above=above)
        signals = Signals.convert(t, u, y, hold, y_sd).with_limits(below, above)
        self._signals = replace(signals, known=_as_known(known))
        self._about = Description(
            hold if isinstance(hold, str) else signals.hold,
            _names(y_names, y, "y", len(signals.y)),
            _names(u_names, u, "u", len(signals.u)),
            str(t_name),
            None if name is None else str(name),
        )
        self._batches: dict[bool, tuple[tuple[Record, ...], Batch]] = {}

    @classmethod
    def from_frame(
        cls,
        df: Any,
        y: Any,
        u: Any = None,
        t: Any = None,
        time_unit: str = "s",
        hold: Any = "zoh",
        *,
        y_sd: Any = None,
        known: Any = None,
        name: Any = None,
        below: Any = None,
        above: Any = None,
    ) -> "Record":
        """Take a record from a pandas data frame with one row for each sample.

        Empty rows are left out. A label also finds a column that differs from it only in case or
        spaces, if just one does.

        Parameters
        ----------
        df : pandas.DataFrame
        y, u : column label or list of them
        t : column label, optional
            By default the times are the index.
        time_unit : {"s", "min", "h", "D", "W", "ms", "us", "ns"}
            Dates, ISO dates as text, and durations become this unit since the first row. Numbers
            are taken as they are.
        hold, name
            As for a Record.
        y_sd : column label, or a list with one for each output, optional
            A number stands for a constant column, and None in a list for no known error.
        known : column label or list of them, optional
            Columns that are constant, and are named as the fixed parameters that they set. A dict
            leads from a parameter's name to its column, or to a number.
        below, above : column label, or a list or dict with one for each output, optional
            Columns of 1 or True where the output's column holds a limit. None in a list is no mark.
        """
        reader = FrameReader(df, Request(y, u, t, time_unit, y_sd, known, None, below, above))
        return cls._from_part(reader, reader.part(), hold, name)

    @classmethod
    def from_groups(
        cls,
        df: Any,
        by: Any,
        y: Any,
        u: Any = None,
        t: Any = None,
        time_unit: str = "s",
        hold: Any = "zoh",
        *,
        y_sd: Any = None,
        known: Any = None,
        below: Any = None,
        above: Any = None,
    ) -> list["Record"]:
        """Take one record for each group of a long frame, in the order of their first rows.

        `by` is a column's label or a list of them, and its values name the records. The groups'
        rows may be interleaved. Dates count from each group's own first row. The other arguments
        are those of `from_frame`.
        """
        reader = FrameReader(df, Request(y, u, t, time_unit, y_sd, known, by, below, above))
        records = []
        for name, rows in reader.groups():
            try:
                records.append(cls._from_part(reader, reader.part(rows), hold, name))
            except ValueError as error:
                raise ValueError(f"in the group {name!r}, {error}") from None
        return records

    @classmethod
    def _from_part(cls, reader: FrameReader, part: Part, hold: Any, name: Any) -> "Record":
        record = cls(
            part.t,
            part.u,
            part.y,
            hold,
            y_sd=part.y_sd,
            known=part.known,
            name=name,
            y_names=reader.y_names,
            u_names=reader.u_names,
            t_name=part.t_name,
            below=part.below,
            above=part.above,
        )
        record._about = record._about._replace(clock=part.clock)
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
        return self._about.hold

    @property
    def y_sd(self) -> Array | None:
        """The readings' known standard errors, m×N, or None."""
        return None if self._signals.y_sd is None else frozen(self._signals.y_sd)

    @property
    def below(self) -> np.ndarray:
        """Where y holds a limit that the reading was below, m×N."""
        return self._past_limit(-1)

    @property
    def above(self) -> np.ndarray:
        """Where y holds a limit that the reading was above, m×N."""
        return self._past_limit(1)

    def _past_limit(self, sign: int) -> np.ndarray:
        side = 0 if self._signals.side is None else self._signals.side
        return (side == sign) & ~np.isnan(self.y)

    @property
    def known(self) -> dict[str, float]:
        """The record's own values of fixed parameters."""
        return dict(self._signals.known)

    @property
    def name(self) -> str | None:
        """The record's name, if it has one."""
        return self._about.name

    @property
    def y_names(self) -> tuple[str, ...]:
        """The outputs' names."""
        return self._about.y_names

    @property
    def u_names(self) -> tuple[str, ...]:
        """The inputs' names."""
        return self._about.u_names

    @property
    def t_name(self) -> str:
        """The label of a time axis."""
        return self._about.t_name

    def __repr__(self) -> str:
        named = "" if self.name is None else f" {self.name!r}"
        return (
            f"<Record{named} of {self.t.size} samples from t = {self.t[0]:g} to {self.t[-1]:g}, "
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


def _listed(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    return (str(names),) if np.isscalar(names) else tuple(map(str, names))


def _names(given: Any, signals: Any, letter: str, count: int) -> tuple[str, ...]:
    names, carried = _listed(given), labels.signal_names(signals)
    if names is None:
        return carried or labels.default_names(letter, count)
    if len(names) != count:
        raise ValueError(f"{letter}_names has {len(names)} names, but {letter} has {count} rows")
    if carried and labels.misplaced(carried, names):
        warn(
            f"{letter} is labelled {list(carried)}, but {letter}_names calls those rows "
            f"{list(names)}: put them in one order",
            CdkfWarning,
        )
    return names


def as_record(record: Any) -> Record:
    """Refuse anything but one Record."""
    if not isinstance(record, Record):
        raise TypeError(
            f"expected a Record, but got {type(record).__name__}: "
            "make one with Record(t, u, y), model.read or Record.from_frame"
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
    namings: dict[tuple[tuple[str, ...], ...], int] = {}
    for i, record in enumerate(map(as_record, records)):
        namings.setdefault((record.y_names, record.u_names), i)
    standard = next(iter(namings))
    for naming, i in namings.items():
        labels.compare_names(naming, standard, f"record {i}", f"record {namings[standard]}")
        # A record without names of its own cannot vouch for the order of the others.
        if not any(map(labels.are_chosen, standard, "yu")):
            standard = naming
    clocks = [record._about.clock for record in records]
    units = {clock.unit for clock in clocks if clock is not None}
    if len(set(map(seconds_in, units))) > 1:
        raise ValueError(f"the records have the time units {sorted(units)}, but need the same one")
    batch = Batch([record._signals for record in records])
    records[0]._batches[len(records) > 1] = (records[1:], batch)
    return batch


def signals_of(record: Any) -> Signals:
    """The arrays of one Record."""
    return as_record(record)._signals


def description_of(record: Any) -> Description:
    """The names and the clock of one Record."""
    return as_record(record)._about


def assemble(signals: Signals, description: Description) -> Record:
    """A Record from parts that have been checked."""
    record = Record.__new__(Record)
    record._signals, record._about, record._batches = signals, description, {}
    return record


def with_readings(record: Record, y: Array) -> Record:
    """The same experiment with other readings, m×N."""
    signals = replace(signals_of(record), y=np.array(y, float).reshape(record.y.shape), side=None)
    return assemble(signals, record._about._replace(digest=None))


def blanked(record: Record, mask: np.ndarray) -> Record:
    """A copy without the readings where `mask`, m×N or (N,), holds. It keeps the digest."""
    signals = replace(signals_of(record), y=np.where(mask, np.nan, record.y))
    return assemble(signals, record._about._replace(digest=digest_of(record)))


def digest_of(record: Record) -> str:
    """A fingerprint of the record's times and inputs, and of its readings."""
    signals = signals_of(record)
    if record._about.digest is not None:
        return record._about.digest
    content = hashlib.sha256()
    for array in (signals.t, signals.u, np.nan_to_num(signals.y, nan=np.inf)):
        content.update(array.tobytes())
    if signals.side is not None:
        content.update(signals.side.tobytes())
    return content.hexdigest()[:32]


def times_in(record: Record, t: Any, name: str = "t") -> Array:
    """Times on the record's axis, in any order. They may be dates if the record came from dates."""
    clock = description_of(record).clock
    times = None if clock is None else clock.read(t if np.ndim(t) else [t], name)
    if times is None:
        times = np.atleast_1d(as_real(t, name))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"{name} has shape {times.shape}, but must be a flat list of times")
    return times


def inputs_for(record: Record, u: Any, t: Any) -> Any:
    """A forecast's inputs at the times `t`, in the order of the record's own."""
    about = description_of(record)
    u = future_inputs.matched(u, about.u_names, times_in(record, t), about.t_name, about.clock)
    labels.warn_if_unpaired(t=t, u=u)
    return u
