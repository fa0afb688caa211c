"""Dates and durations, and the numbers that stand for them on a record's time axis."""

import datetime
import re
import zoneinfo
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data.labels import without_arrow
from cdkf_tf.support.arrays import Array

_SECONDS = {
    name: seconds
    for names, seconds in {
        "ns": 1e-9,
        "us": 1e-6,
        "ms": 1e-3,
        "s sec second seconds": 1.0,
        "min minute minutes": 60.0,
        "h hour hours": 3600.0,
        "D d day days": 86400.0,
        "W week weeks": 604800.0,
    }.items()
    for name in names.split()
}
# Only a date that begins with its year has one reading. A bare "2024" or "2024.5" is a number.
_YEAR_FIRST = re.compile(r"\d{4}(-\d\d$|[-/.]\d\d?[-/.]\d\d?($|[T ]))|\d{8}T")
_ZONED = re.compile(r"[T ]\d.*(Z|[+-]\d\d(:?\d\d)?)$")


class Clock(NamedTuple):
    """Ties a record's times to the calendar."""

    origin: Any
    """The pandas Timestamp, or Timedelta, at t = 0."""
    unit: str

    def times(self, dates: Any, what: str) -> Array:
        """The time from the origin to each entry of a pandas index."""
        if dates.hasnans:
            raise ValueError(f"{what} has no time (NaT) in row {int(np.argmax(dates.isna()))}")
        try:
            since = dates - self.origin
        except TypeError as error:
            raise TypeError(f"{what} does not match the record's own times: {error}") from None
        return np.asarray(since.to_numpy() / np.timedelta64(1, "s") / seconds_in(self.unit), float)

    def read(self, values: Any, what: str) -> Array | None:
        """The same for a user's list of dates of any kind, or None if it holds no dates."""
        if np.ndim(values) != 1:
            return None
        dates = as_dates(values, what, zone=getattr(self.origin, "tzinfo", None))
        return None if dates is None else self.times(dates, what)

    def dates(self, t: Array) -> Any:
        """The inverse of `times`, without the rounding that floats have added."""
        import pandas as pd

        seconds = np.asarray(t, float) * seconds_in(self.unit)
        rounding = 4 * np.spacing(np.abs(seconds).max(initial=0))
        fine = self.origin.unit == "ns" or seconds_in(self.unit) < 1
        for resolution in ("s", "ms", "us", "ns") if fine else ("s", "ms", "us"):
            ticks = np.round(seconds / _SECONDS[resolution])
            if np.all(np.abs(ticks * _SECONDS[resolution] - seconds) <= rounding):
                break
        return self.origin + pd.TimedeltaIndex(ticks.astype(np.int64).astype(f"m8[{resolution}]"))

    def to_plain(self) -> dict[str, Any]:
        """As JSON. A zone that has no IANA name keeps only its offset at the origin."""
        is_date = isinstance(self.origin, datetime.datetime)
        zone = self.origin.tzinfo if is_date else None
        return {
            "kind": "date" if is_date else "duration",
            "ticks": int(self.origin.asm8.view(np.int64)),
            "resolution": self.origin.unit,
            "zone": getattr(zone, "key", None) or getattr(zone, "zone", None),
            "offset": None if zone is None else self.origin.utcoffset().total_seconds(),
            "unit": self.unit,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Clock":
        """The inverse of `to_plain`."""
        import pandas as pd

        seconds_in(plain["unit"])
        ticks = (plain["ticks"], plain["resolution"])
        if plain["kind"] == "duration":
            return cls(pd.Timedelta(np.timedelta64(*ticks)), plain["unit"])
        origin = pd.Timestamp(np.datetime64(*ticks))
        if plain["offset"] is not None:
            offset = datetime.timezone(datetime.timedelta(seconds=plain["offset"]))
            zone = zoneinfo.ZoneInfo(plain["zone"]) if plain["zone"] else offset
            origin = origin.tz_localize("UTC").tz_convert(zone)
        return cls(origin, plain["unit"])


def seconds_in(unit: str) -> float:
    """The length of a time unit."""
    if not isinstance(unit, str) or unit not in _SECONDS:
        raise ValueError(f"time_unit is {unit!r}, but must be one of {', '.join(_SECONDS)}")
    return _SECONDS[unit]


def looks_like_date(entry: Any) -> bool:
    """Whether this is text that begins as an ISO date does."""
    return isinstance(entry, str) and _YEAR_FIRST.match(entry.strip()) is not None


def as_dates(values: Any, what: str, *, rows: Any = None, zone: Any = None) -> Any:
    """`values` as a pandas index of dates or of durations, or None if they are neither.

    Text counts if some of it is an ISO date, and is in the `zone` unless it names its own. A
    message calls the entries by their `rows`.
    """
    import pandas as pd

    index = without_arrow(pd.Index(values))
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist())
    kind = pd.api.types.infer_dtype(index, skipna=True)
    if kind == "period":
        return pd.PeriodIndex(index).to_timestamp()
    if kind in ("timedelta", "timedelta64") or index.dtype.kind == "m":
        return pd.TimedeltaIndex(index)
    if kind in ("date", "datetime", "datetime64") or index.dtype.kind == "M":
        if index.dtype != object:
            return pd.DatetimeIndex(index)
        # Loose objects may carry different offsets, as across a change to daylight saving time.
        zoned = {getattr(entry, "tzinfo", None) is not None for entry in index.dropna()}
        if len(zoned) > 1:
            raise ValueError("some dates have a time zone and some do not: give all of them one")
        return pd.DatetimeIndex(pd.to_datetime(index, utc=True in zoned))
    if index.dtype.kind in "iufb":
        return None
    entries = [entry.isoformat() if isinstance(entry, datetime.date) else entry for entry in index]
    if not any(map(looks_like_date, entries)):
        return None
    dates = _parse(entries, what, range(len(entries)) if rows is None else rows)
    return dates if dates.tz is not None else dates.tz_localize(zone)


def _parse(entries: list[Any], what: str, rows: Any) -> Any:
    import pandas as pd

    texts = [entry.strip() if looks_like_date(entry) else "" for entry in entries]
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if dates.hasnans:
        k = int(np.argmax(dates.isna()))
        if pd.isna(entries[k]):
            raise ValueError(f"{what} has no time (NaT) in row {rows[k]}")
        raise ValueError(
            f"{what} holds {entries[k]!r} in row {rows[k]}, which is no ISO date such as "
            "'2024-01-31 13:45': mend or drop that row, or convert with pandas.to_datetime"
        )
    zoned = [_ZONED.search(text) is not None for text in texts]
    if not any(zoned):
        return dates.tz_localize(None)
    if not all(zoned):
        k = zoned.index(not zoned[0])
        raise ValueError(
            f"{what} holds {entries[0]!r}, and in row {rows[k]} {entries[k]!r}: some dates have a "
            "time zone and some do not, so give all of them one"
        )
    return dates.tz_convert(pd.Timestamp(texts[0]).tzinfo)
