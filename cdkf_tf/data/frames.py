"""Read times and signals out of a pandas data frame."""

import difflib
from collections.abc import Hashable
from typing import Any

import numpy as np

from cdkf_tf.support.arrays import Array, as_real
from cdkf_tf.support.errors import CdkfWarning, warn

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


def require_frame(frame: Any) -> None:
    """Refuse anything but a data frame."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            "Record.from_frame needs pandas: install cdkf_tf with its extra, cdkf_tf[pandas]"
        ) from error
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"from_frame takes a pandas DataFrame, not {type(frame).__name__}: "
            "read a file with pandas.read_csv first"
        )


def labels(frame: Any, chosen: Any) -> list[Hashable]:
    """Column labels, given none, one or several."""
    if chosen is None:
        return []
    if isinstance(chosen, set | frozenset):
        raise TypeError(f"the columns {chosen} are a set, which has no order: pass a list")
    single = np.isscalar(chosen) or (isinstance(chosen, tuple) and chosen in frame.columns)
    return [chosen] if single else list(chosen)


def column(frame: Any, label: Hashable) -> Any:
    """The one column with this label."""
    if not isinstance(label, Hashable):
        raise TypeError(f"{label!r} is not a column's label: name one column")
    if label not in frame.columns:
        close = difflib.get_close_matches(str(label), map(str, frame.columns), 1)
        guess = f" (did you mean {close[0]!r}?)" if close else ""
        if label == frame.index.name:
            guess = " (that is the index: leave t out to use it)"
        raise ValueError(
            f"the frame has no column {label!r}{guess}: its columns are {list(frame.columns)}"
        )
    if frame[label].ndim != 1:
        raise ValueError(f"the frame has several columns named {label!r}: rename them")
    return frame[label]


def index_as_times(frame: Any) -> Any:
    """The frame's index, unless it cannot be times. Warns if it only numbers dated rows."""
    if frame.index.nlevels > 1:
        raise ValueError(
            "the frame's index has several levels: call reset_index, name the time column with t=, "
            "and make one Record of each experiment"
        )
    dated = [label for label, dtype in frame.dtypes.items() if dtype.kind in "mM"]
    if dated and frame.index.dtype.kind == "i" and frame.index.name is None:
        warn(f"the times are the row numbers: to use the dates, pass t={dated[0]!r}", CdkfWarning)
    return frame.index


def numbers(values: Any, what: str, *, nan_ok: bool) -> Array:
    """A column or index as floats, with NaN for every kind of missing value."""
    if values.dtype.kind in "mM":
        raise TypeError(f"{what} holds dates or durations, which can only serve as t")
    if values.dtype.kind in "iufb":
        return as_real(values.to_numpy(dtype=float, na_value=np.nan), what, nan_ok=nan_ok)
    entries = np.array(values.to_numpy(dtype=object))
    entries[np.asarray(values.isna())] = None
    if texts := [entry for entry in entries if isinstance(entry, str)]:
        example = next((text for text in texts if not _reads_as_number(text)), texts[0])
        raise ValueError(
            f"{what} holds text, such as {example!r}: give read_csv decimal=',' for a decimal "
            "comma, parse_dates= for dates, or na_values= for a word that means missing"
        )
    return as_real(entries, what, nan_ok=nan_ok)


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def seconds_in(unit: str) -> float:
    """The length of a time unit."""
    if not isinstance(unit, str) or unit not in _SECONDS:
        raise ValueError(f"time_unit is {unit!r}, but must be one of {', '.join(_SECONDS)}")
    return _SECONDS[unit]


def clock(values: Any) -> Any:
    """`values` as a pandas index of dates or of durations, or None if they are neither."""
    import pandas as pd

    index = pd.Index(values)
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
    return None


def elapsed(times: Any, origin: Any, unit: str, what: str) -> Array:
    """The time from `origin` to each of the dates or durations, in `unit`."""
    if times.hasnans:
        raise ValueError(f"{what} has no time (NaT) in row {int(np.argmax(times.isna()))}")
    try:
        since = times - origin
    except TypeError as error:
        raise TypeError(f"{what} does not match the record's own times: {error}") from None
    return np.asarray(since.to_numpy() / np.timedelta64(1, "s") / seconds_in(unit), float)
