"""Turn the rows of a data frame into the arrays of one record, or of one for each group."""

import numbers
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data import clock, frames, labels
from cdkf_tf.data.clock import Clock
from cdkf_tf.support.arrays import Array, as_number, restarts
from cdkf_tf.support.errors import CdkfWarning, warn

_SUMMARY_ROWS = ("total", "totals", "grandtotal", "sum", "mean", "average")


class Request(NamedTuple):
    """The columns that a user names, as `Record.from_groups` takes them."""

    y: Any
    u: Any
    t: Any
    time_unit: str
    y_sd: Any
    known: Any
    by: Any = None
    below: Any = None
    above: Any = None


class Part(NamedTuple):
    """What some rows hold."""

    t: Array
    u: Array | None
    y: Array
    y_sd: Array | None
    known: dict[str, float]
    t_name: str
    clock: Clock | None
    below: Array | None
    above: Array | None


class _Column(NamedTuple):
    what: str
    """What a message calls it."""
    values: Array


class FrameReader:
    """Converts each column once, however many groups there are. It leaves out empty rows."""

    def __init__(self, frame: Any, request: Request) -> None:
        frames.require_frame(frame)
        clock.seconds_in(request.time_unit)
        self._request, self._columns = request, frames.Columns(frame)
        y, u, by = (frames.listed(frame, one) for one in (request.y, request.u, request.by))
        if not y or not len(frame):
            raise ValueError("nothing is observed: the frame has no rows, or y names no column")
        self.y_names, self.u_names = list(map(str, y)), list(map(str, u))

        empty = np.all([frames.blank(self._columns[label]) for label in y + u], axis=0)
        if request.t is None:
            times, self._t_what = self._index(frame, by), "the frame's index"
        else:
            times, self._t_what = self._columns[request.t], f"column {request.t!r}"
        self._numbered = request.t is None and times.dtype.kind == "i" and times.name is None
        # A row that has a time is a missing reading, and needs its inputs. A row number is no time.
        self._kept = ~(empty & (frames.blank(times) | (self._numbered and bool(u))))
        if not self._kept.any():
            raise ValueError("nothing is observed: every row of the frame is empty")
        self._rows = self._in_kept_rows(frame.index)
        self._y, self._u = [self._read(label) for label in y], [self._read(label) for label in u]
        self._y_sd = self._read_errors(frame)
        self._marks = [self._read_marks(frame, name) for name in ("below", "above")]
        self._known = self._read_known(frame)
        self._by = [(label, self._in_kept_rows(self._columns[label])) for label in by]

        named = times.name if request.t is None else request.t
        self._t_name = "t" if named is None else str(named)
        self._times = self._read_times(times)
        if self._numbered:
            self._warn_of_unused_dates()

    def _index(self, frame: Any, by: list[Any]) -> Any:
        """The index, without the levels that name the groups."""
        grouping = [own for own in map(self._columns.find, by) if own in frame.index.names]
        if frame.index.nlevels - len(grouping) > 1:
            raise ValueError(
                "the frame's index has several levels: name the time with t=, and use "
                "Record.from_groups if another level tells experiments apart"
            )
        if frame.index.nlevels == len(grouping):
            raise ValueError("the frame's index names the groups, so name the time column with t=")
        return labels.without_arrow(frame.index.droplevel(grouping))

    def _in_kept_rows(self, cells: Any) -> Any:
        return cells if self._kept.all() else cells[self._kept]

    def _numbers(self, cells: Any, what: str) -> Array:
        frames.require_no_digits_as_text(cells, what)
        return frames.numbers(self._in_kept_rows(cells), what, self._rows)

    def _read(self, label: Any) -> _Column:
        what = f"column {label!r}"
        return _Column(what, self._numbers(self._columns[label], what))

    def _read_or_repeat(self, frame: Any, given: Any, what: str) -> _Column:
        """A column, or one number for all the rows."""
        is_label = isinstance(given, numbers.Integral) and given in frame.columns
        if isinstance(given, numbers.Real) and not is_label:
            return _Column(what, np.full(len(self._rows), as_number(given, what)))
        return self._read(given)

    def _read_errors(self, frame: Any) -> list[_Column]:
        given, outputs = self._request.y_sd, self.y_names
        if given is None:
            return []
        if isinstance(given, Mapping):
            chosen = labels.spread_over(given, outputs, None, "y_sd")
        else:
            chosen = frames.listed(frame, given)
        if isinstance(given, numbers.Real):
            chosen *= len(outputs)
        if len(chosen) != len(outputs):
            raise ValueError(
                f"y_sd names {len(chosen)} columns but y names {len(outputs)}: give one for each "
                "output, with None for an output whose errors are not known"
            )
        return [self._read_or_repeat(frame, 0.0 if one is None else one, "y_sd") for one in chosen]

    def _read_marks(self, frame: Any, name: str) -> list[_Column]:
        given, outputs = getattr(self._request, name), self.y_names
        if given is None:
            return []
        if isinstance(given, Mapping):
            chosen = labels.spread_over(given, outputs, None, name)
        else:
            chosen = frames.listed(frame, given)
        if len(chosen) != len(outputs):
            raise ValueError(
                f"{name} names {len(chosen)} columns but y names {len(outputs)}: give one for each "
                "output, with None for an output that has no limit"
            )
        return [self._read_or_repeat(frame, 0.0 if one is None else one, name) for one in chosen]

    def _read_known(self, frame: Any) -> dict[str, _Column]:
        given = self._request.known
        if not isinstance(given, Mapping):
            given = {str(label): label for label in frames.listed(frame, given)}
        return {
            name: self._read_or_repeat(frame, source, f"known[{name!r}]")
            for name, source in given.items()
        }

    def _read_times(self, times: Any) -> Any:
        """A pandas index of dates or of durations, or else an array."""
        rows = self._rows if labels.is_series(times) else np.flatnonzero(self._kept)
        read = clock.as_dates(self._in_kept_rows(times), self._t_what, rows=rows)
        if read is None:
            read = self._numbers(times, self._t_what)
        missing = np.isnan(read) if isinstance(read, np.ndarray) else read.isna()
        if missing.any():
            mark = "NaN" if isinstance(read, np.ndarray) else "NaT"
            raise ValueError(
                f"{self._t_what} has no time ({mark}) in row {rows[int(np.argmax(missing))]}, "
                "which is not empty: give that row its time, or drop it"
            )
        return read

    def _warn_of_unused_dates(self) -> None:
        dated = [label for label, cells in self._columns.unused() if frames.holds_dates(cells)]
        if dated:
            text = f"the times are the row numbers: to use the dates, pass t={dated[0]!r}"
            warn(text, CdkfWarning)

    def groups(self) -> list[tuple[str, np.ndarray]]:
        """Each group's name and rows, in the order in which the groups first appear."""
        if not self._by:
            raise ValueError("by names no column: for a single record, use Record.from_frame")
        for label, cells in self._by:
            missing = frames.blank(cells)
            if missing.any():
                raise ValueError(
                    f"column {label!r} names no group in row {self._rows[np.argmax(missing)]}: if "
                    f"only each group's first row names it, use df[{label!r}].ffill()"
                )
        columns = [cells for _, cells in self._by]
        alike = frames.rows_by_group(columns, len(self._rows))
        keys = zip(*(cells.iloc[[rows[0] for rows in alike]] for cells in columns), strict=True)
        found: dict[tuple[str, ...], np.ndarray] = {}
        for key, rows in zip(keys, alike, strict=True):
            name = tuple(map(_group_name, key))
            found[name] = np.union1d(found[name], rows) if name in found else rows
        if self._numbered and any(rows[-1] - rows[0] >= len(rows) for rows in found.values()):
            warn(
                "the times are the row numbers of the whole frame, in which the groups are "
                "interleaved: name the time column with t=",
                CdkfWarning,
            )
        _warn_of_like_names(found)
        for key, rows in found.items():
            if len(rows) == 1 and labels.folded(key[0]) in _SUMMARY_ROWS:
                warn(
                    f"row {self._rows[rows[0]]} becomes a record of its own, named {key[0]!r}: "
                    "drop it if it only sums up the others",
                    CdkfWarning,
                )
        return [(", ".join(key), rows) for key, rows in found.items()]

    def part(self, rows: np.ndarray | None = None) -> Part:
        """The checked arrays of these rows, or of all."""
        rows = np.arange(len(self._rows)) if rows is None else rows
        # A slice copies nothing.
        span = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < rows.size else rows
        times, t_name, unit = self._times[span], self._t_name, self._request.time_unit
        own_clock = None if isinstance(times, np.ndarray) else Clock(times[0], unit)
        t = times
        if own_clock is not None:
            t = own_clock.times(times, self._t_what)
            t_name = f"{t_name} ({unit} since {times[0]})"
        self._require_order(t, rows)
        for column in self._u:
            self._refuse(np.isnan(column.values[span]), rows, column, "is NaN", self._how_to_fill())
        for errors, output in zip(self._y_sd, self._y, strict=False):
            sd, read = errors.values[span], ~np.isnan(output.values[span])
            self._refuse(sd < 0, rows, errors, "is negative", "y_sd must be at least 0")
            advice = f"y_sd needs an error, or 0, wherever {output.what} has a reading"
            self._refuse(np.isnan(sd) & read, rows, errors, "is NaN", advice)

        for columns in self._marks:
            for marks, output in zip(columns, self._y, strict=False):
                own, unread = np.nan_to_num(marks.values[span]), np.isnan(output.values[span])
                advice = f"a mark is 1 where {output.what} holds a limit, and else 0 or empty"
                self._refuse((own != 0) & (own != 1), rows, marks, "is neither 0 nor 1", advice)
                advice = f"where {marks.what} is set, it must hold the limit"
                self._refuse((own == 1) & unread, rows, output, "is NaN", advice)

        def stacked(columns: list[_Column]) -> Array:
            return np.array([column.values[span] for column in columns])

        return Part(
            t,
            stacked(self._u) if self._u else None,
            stacked(self._y),
            stacked(self._y_sd) if self._y_sd else None,
            {name: self._constant(column, rows) for name, column in self._known.items()},
            t_name,
            own_clock,
            *(stacked(columns) if columns else None for columns in self._marks),
        )

    def _refuse(
        self, bad: np.ndarray, rows: np.ndarray, column: _Column, fault: str, advice: str
    ) -> None:
        if bad.any():
            row = self._rows[rows[np.argmax(bad)]]
            raise ValueError(f"{column.what} {fault} in row {row}: {advice}")

    def _how_to_fill(self) -> str:
        within = ", within each group" if self._by else ""
        return (
            "an input must be known at every sample. Fill a held input with .ffill(), a smooth "
            f"one with .interpolate(), and impulses with .fillna(0){within}"
        )

    def _constant(self, column: _Column, rows: np.ndarray) -> float:
        """The one value that a known column has. It need not be repeated in every row."""
        filled = rows[~np.isnan(column.values[rows])]
        if not filled.size:
            raise ValueError(f"{column.what} is empty, but known needs its value")
        values = column.values[filled]
        k = int(np.argmax(values != values[0]))
        if k:
            raise ValueError(
                f"{column.what} varies, from {values[0]:.15g} in row {self._rows[filled[0]]} to "
                f"{values[k]:.15g} in row {self._rows[filled[k]]}, but a known value is constant "
                "within a record: pass it as an input u, or split the rows with Record.from_groups"
            )
        return float(values[0])

    def _require_order(self, t: Array, rows: np.ndarray) -> None:
        falls = np.flatnonzero(np.diff(t) < 0)
        if not falls.size:
            return
        before, after = rows[falls[0]], rows[falls[0] + 1]
        fault = (
            f"{self._t_what} decreases from {self._times[before]} to {self._times[after]} in row "
            f"{self._rows[after]}"
        )
        by = self._column_of_runs(rows, falls)
        if by is not None or restarts(t):
            column = "the column that tells them apart" if by is None else repr(by)
            remedy = f"add {column} to by" if self._by else f"use Record.from_groups, by {column}"
            raise ValueError(f"{fault}: the times start again, as for several runs, so {remedy}")
        advice = "sort the rows by time"
        if not isinstance(self._times, np.ndarray):
            advice += (
                ", or, if the clocks went back, give the dates their time zone with "
                "tz_localize(zone, ambiguous='infer')"
            )
        raise ValueError(f"{fault}: {advice}")

    def _column_of_runs(self, rows: np.ndarray, falls: np.ndarray) -> Any:
        """The label of a column that takes a new value just where the times fall, if one does."""
        if 2 * (falls.size + 1) > rows.size:
            return None
        for label, cells in self._columns.unused():
            codes, values = cells[self._kept].iloc[rows].astype(str).factorize()
            changes = np.flatnonzero(np.diff(codes))
            if len(values) == falls.size + 1 and np.array_equal(changes, falls):
                return label
        return None


def _warn_of_like_names(groups: Iterable[tuple[str, ...]]) -> None:
    spellings: dict[tuple[str, ...], list[str]] = {}
    for key in groups:
        spellings.setdefault(tuple(map(labels.folded, key)), []).append(", ".join(key))
    alike = [names for names in spellings.values() if len(names) > 1]
    if alike:
        more = f", as do {len(alike) - 1} more sets of groups" if alike[1:] else ""
        warn(
            f"the groups {alike[0]} differ only in case or spaces{more}. Each becomes a record "
            "of its own: if they are one, give them one spelling",
            CdkfWarning,
        )


def _group_name(key: Any) -> str:
    """An empty row turns a column of whole numbers into floats, which must not rename a group."""
    if isinstance(key, float) and key.is_integer():
        return str(int(key))
    return unicodedata.normalize("NFC", str(key).strip())
