"""A column of times, or a column of dates with one of times of day."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdkf_tf.data import clock, frames
from cdkf_tf.data.files import dates, numerals
from cdkf_tf.data.files.request import Spelling


def read(
    columns: Mapping[Hashable, Any],
    groups: Sequence[Any],
    time_unit: str,
    usual_decimal: str | None,
    spelling: Spelling,
) -> Any:
    """A Series of numbers, dates or durations."""
    for label, cells in columns.items():
        if cells.hasnans:
            raise ValueError(
                f"column {label!r} has no time in row {cells.index[cells.isna().argmax()]}, which "
                "is not empty: give that row its time, or remove it"
            )
    (label, cells), *rest = columns.items()
    what = f"column {label!r}"
    found = _converted(cells, what, time_unit, usual_decimal, spelling)
    for other, clocks in rest:
        if found.dtype.kind != "M":
            raise ValueError(f"t names two columns, so {what} must hold the dates")
        if clocks.dtype.kind != "m":
            clocks = dates.times_of_day(_texts(clocks), f"column {other!r}")
        found = found.dt.normalize() + clocks.to_numpy()
    if spelling.time_zone is None:
        return found
    if found.dtype.kind != "M":
        raise ValueError(f"time_zone is given, but {what} holds no dates")
    return _in_zone(found, groups, what, spelling)


def _converted(cells: Any, what: str, unit: str, usual: str | None, spelling: Spelling) -> Any:
    if cells.dtype.kind == "O":
        first, form = cells.iloc[0], spelling.date_format or ""
        if isinstance(first, str) and ("%" in form or not numerals.is_number(first)):
            return dates.from_text(_texts(cells), what, spelling)
        if not isinstance(first, str | numbers.Real):
            native = pd.api.types.infer_dtype(cells) in ("date", "datetime", "timedelta", "period")
            if native:
                return pd.Series(clock.as_dates(cells, what), cells.index)
            return dates.from_text(_texts(cells), what, spelling._replace(date_format=None))
        cells = numerals.convert(cells, what, spelling.decimal, usual, ())
    if cells.dtype.kind not in "iuf" or not np.isfinite(cells.to_numpy(float)).all():
        return cells
    return dates.from_numbers(cells, what, spelling, unit)


def _texts(cells: Any) -> Any:
    cells = cells.astype(object)
    is_text = pd.api.types.infer_dtype(cells) == "string"
    return cells if is_text else cells.map(dates.as_text).astype(object)


def _in_zone(found: Any, groups: Sequence[Any], what: str, spelling: Spelling) -> Any:
    """When the clocks go back, the order of each group's rows tells the two hours apart."""
    try:
        zone = pd.Timestamp(0, tz=spelling.time_zone).tzinfo
    except (LookupError, OSError, TypeError, ValueError):
        raise ValueError(
            f"time_zone is {spelling.time_zone!r}, but must be a name such as 'Europe/Berlin'"
        ) from None
    if found.dt.tz is not None:
        return found.dt.tz_convert(zone)
    if (spelling.date_format or "").startswith("unix"):
        return found.dt.tz_localize("UTC").dt.tz_convert(zone)
    local = pd.DatetimeIndex(found)
    utc = local.to_numpy().copy()
    try:
        for rows in frames.rows_by_group(groups, len(local)):
            utc[rows] = local[rows].tz_localize(zone, ambiguous="infer").tz_convert(None)
    except Exception as error:  # Its class depends on pandas's version.
        raise ValueError(
            f"{what} does not follow the clocks of {spelling.time_zone} ({error}): if the logger "
            "keeps one time all year, leave out time_zone"
        ) from None
    return pd.Series(utc, found.index).dt.tz_localize("UTC").dt.tz_convert(zone)


def could_be(label: Hashable, top: Sequence[Any]) -> bool:
    """Whether a column may hold times: by its label, its dates, or numbers that mostly rise."""
    if str(label).strip().lower().startswith(("time", "date")):
        return True
    cells = [cell for cell in top if pd.notna(cell) is True and str(cell).strip()]
    texts = [dates.as_text(cell) for cell in cells]
    if texts and dates.is_time(texts[0]):
        return True
    steps = np.diff(pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce"))
    # In a panel they fall only where a record ends.
    return bool(steps.size) and np.mean(steps > 0) > 0.75
