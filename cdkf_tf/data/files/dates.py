"""Dates and times of day, however they are spelt. pandas parses them, once the format is known."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from cdkf_tf.data.clock import seconds_in
from cdkf_tf.data.files import numerals
from cdkf_tf.data.files.request import Spelling

NUMBERS = "number"
"""The `date_format` which says that numbers are no dates."""

_CLOCK = re.compile(
    r"(?<![\d:])\d{1,2}:\d\d(?P<seconds>:\d\d(?:(?P<point>[.,])\d+)?)?"
    r"(?P<half>\s*[AaPp][Mm])?(?P<zone>\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?$"
)
# Meters write the end of a day as 24:00.
_END_OF_DAY = re.compile(r"(?<=[ T])24:00(?!:(?:0[1-9]|[1-9]))")
_COMPACT = re.compile(r"\d{8}([T _-])(\d{4}|\d{6})(Z?)")
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d([.,]\d+)?")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_WORDS = {
    word[:length]: directive
    for words, directives in ((_MONTHS, "Bb"), (_WEEKDAYS, "Aa"))
    for word in words.split()
    for length, directive in zip((None, 3), directives, strict=True)
}
_ORDERS = ("ymd", "dmy", "mdy")
_LONGEST = 60
# A column may mix a few formats, as when midnight has no time of day or seconds no fraction.
_MOST_FORMATS = 12
# How many cells, spread over a column, rule out orders before the whole is parsed.
_PROBED = 200
# For each count since an epoch: its date_format, its unit and its origin.
_COUNTS = {
    "excel": ("D", "1899-12-30"),
    "unix": ("s", "1970-01-01"),
    "unix_ms": ("ms", "1970-01-01"),
}
# Numbers may be such counts if they would all fall within these years.
_YEARS = ("1990", "2100")


def is_time(text: str) -> bool:
    """Whether a cell is written as a date, a time of day or a duration."""
    text = text.strip()
    spelt = _DURATION.fullmatch(text) or _CLOCK.fullmatch(text)
    return bool(spelt) or any(_format_of(text, order) for order in _ORDERS)


def _format_of(text: str, order: str) -> str | None:
    """The format of one date, if its numbers could stand in this order."""
    if len(text) > _LONGEST or "%" in text or numerals.is_number(text):
        return None
    if compact := _COMPACT.fullmatch(text):
        clock = "%H%M%S"[: len(compact[2])] + "%z" * bool(compact[3])
        return f"%Y%m%d{compact[1]}{clock}" if order == "ymd" else None
    found = _CLOCK.search(text)
    pieces = re.split(r"(\d+|[A-Za-z]{2,})", text[: found.start()] if found else text)
    fields = _fields(pieces[1::2], order)
    if fields is None:
        return None
    pieces[1::2] = [f"%{field}" for field in fields]
    return "".join(pieces) + (_clock_format(found) if found else "")


def _fields(words: list[str], order: str) -> list[str] | None:
    named = [_WORDS.get(word.lower()) for word in words if not word.isdigit()]
    digits = [word for word in words if word.isdigit()]
    by_name = "b" in named or "B" in named
    left = [letter for letter in order if not (letter == "m" and by_name)]
    if len(digits) == len(left) - 1 and any(len(word) == 4 for word in digits):
        left.remove("d")
    if None in named or len({str(one).lower() for one in named}) < len(named):
        return None
    if len(digits) != len(left):
        return None
    sizes = dict(zip(left, map(len, digits), strict=True))
    if sizes["y"] not in (2, 4) or max(sizes.get("m", 0), sizes.get("d", 0)) > 2:
        return None
    numbers = iter("Y" if letter == "y" and sizes["y"] == 4 else letter for letter in left)
    return [next(numbers) if word.isdigit() else _WORDS[word.lower()] for word in words]


def _clock_format(clock: re.Match[str]) -> str:
    def spaced(part: str | None, directive: str) -> str:
        return " " * part[0].isspace() + directive if part else ""

    zone = (clock["zone"] or "").strip()
    return (
        ("%I:%M" if clock["half"] else "%H:%M")
        + (":%S" if clock["seconds"] else "")
        + (f"{clock['point']}%f" if clock["point"] else "")
        + spaced(clock["half"], "%p")
        + spaced(clock["zone"], "%Z" if zone in ("UTC", "GMT") else "%z")
    )


def from_text(cells: Any, what: str, spelling: Spelling) -> Any:
    """A Series of text with no gaps, as dates or as durations."""
    first = cells.iloc[0].strip()
    if spelling.date_format is not None:
        return _parsed(cells, what, spelling.date_format)
    if _DURATION.fullmatch(first):
        return durations(cells, what)
    if _CLOCK.fullmatch(first):
        raise ValueError(
            f"{what} holds {first!r}, with no date. Name the dates' column too, as in t=['Date', "
            "'Time'], or say what the numbers are, with date_format='%H:%M' or '%M:%S'"
        )
    probe = cells.iloc[np.unique(np.linspace(0, len(cells) - 1, _PROBED).astype(int))]
    orders = _orders(probe.str.strip(), spelling.dayfirst)
    if not orders:
        raise _no_date(cells, what)
    if len(orders) > 1:
        lost = {order: _attempt(probe, order).isna().sum() for order in orders}
        orders = [order for order in orders if lost[order] == min(lost.values())]
    readings = {order: _attempt(cells, order) for order in orders}
    best = min(readings.values(), key=lambda dates: dates.isna().sum())
    if best.hasnans:
        given = "" if spelling.dayfirst is None else f", read with dayfirst={spelling.dayfirst},"
        raise _no_date(cells[best.isna().to_numpy()], what + given, first)
    rivals = [one for one in readings.values() if not one.hasnans and not one.equals(best)]
    if rivals:
        k = int(np.argmax((rivals[0] != best).to_numpy()))
        raise ValueError(
            f"{what} holds {cells.iloc[k]!r} in row {cells.index[k]}, which could be "
            f"{best.iloc[k]:%d %B %Y} or {rivals[0].iloc[k]:%d %B %Y}, and nothing shows the order "
            "of day and month: pass dayfirst=True or dayfirst=False, or date_format= if the year "
            "comes first"
        )
    return best


def _orders(probe: Any, dayfirst: bool | None) -> list[str]:
    """The orders that the first date allows, each with a format of its own."""
    formats = {order: _format_of(probe.iloc[0], order) for order in reversed(_ORDERS)}
    orders = list({form: order for order, form in formats.items() if form}.values())[::-1]
    if len(orders) > 1 and "ymd" in orders:
        # In 31.01.24, the year is not the number that changes more often.
        numbers = probe.str.extract(r"(\d+)\D+(?:\d+\D+)?(\d+)(?![\d:])")
        if dayfirst is not None or numbers[0].nunique() > numbers[1].nunique():
            orders.remove("ymd")
    if len(orders) > 1 and dayfirst is not None:
        return ["dmy" if dayfirst else "mdy"]
    return orders


def _attempt(cells: Any, order: str) -> Any:
    """The dates in that order, with NaT for the cells that are none."""
    parts: list[Any] = []
    tried: set[str] = set()
    left, zone = cells.reset_index(drop=True), None
    while len(left) and len(tried) < _MOST_FORMATS:
        form = _format_of(left.iloc[0].strip(), order)
        if form is None or form in tried or (parts and _is_zoned(form) != (zone is not None)):
            break
        tried.add(form)
        found = _by_format(left, form)
        if not parts:
            zone = found.dt.tz
        parts.append(found.dropna() if zone is None else found.dropna().dt.tz_convert(zone))
        left = left[found.isna()]
    if len(parts) == 1 and not len(left):
        return parts[0].set_axis(cells.index)
    dates = pd.concat(parts) if parts else pd.Series([], dtype="M8[s]")
    return dates.reindex(range(len(cells))).set_axis(cells.index)


def _is_zoned(form: str) -> bool:
    return "%z" in form.lower()


def _by_format(cells: Any, form: str) -> Any:
    """Dates with an offset come in that of the first."""
    dates = pd.to_datetime(cells, format=form, errors="coerce", utc=_is_zoned(form))
    if dates.hasnans:
        again = cells[dates.isna().to_numpy()].str.strip()
        days = pd.to_timedelta(again.str.contains(_END_OF_DAY).astype(int), unit="D")
        again = again.str.replace(_END_OF_DAY, "00:00", regex=True)
        again = pd.to_datetime(again, format=form, errors="coerce", utc=_is_zoned(form)) + days
        dates = dates.combine_first(again) if again.notna().any() else dates
    if dates.notna().any() and dates.min().year < datetime.MINYEAR:
        dates = dates.where(dates.dt.year >= datetime.MINYEAR)  # pandas takes the year 0000.
    if _is_zoned(form) and dates.notna().any():
        first = _END_OF_DAY.sub("00:00", cells.iloc[int(np.argmax(dates.notna()))].strip())
        dates = dates.dt.tz_convert(pd.to_datetime(first, format=form).tzinfo)
    return dates


def _parsed(cells: Any, what: str, form: str) -> Any:
    try:
        dates = _by_format(cells.reset_index(drop=True), form).set_axis(cells.index)
    except (ValueError, re.error) as error:
        raise ValueError(f"date_format={form!r} is no format of dates: {error}") from None
    if dates.hasnans:
        k = int(np.argmax(dates.isna().to_numpy()))
        raise ValueError(
            f"{what} holds {cells.iloc[k][:_LONGEST]!r} in row {cells.index[k]}, which does not "
            f"fit date_format={form!r}: mend one of the two"
        )
    return dates


def _no_date(cells: Any, what: str, first: str | None = None) -> ValueError:
    text = cells.iloc[0][:_LONGEST]
    like = "" if first in (None, text.strip()) else f" that is written as the first, {first!r}"
    return ValueError(
        f"{what} holds {text!r} in row {cells.index[0]}, which is no time or date{like}: mend "
        "that cell, or pass date_format=, such as '%d/%m/%Y %H:%M'"
    )


def durations(cells: Any, what: str) -> Any:
    """A Series of text such as 13:45:00, as durations."""
    texts = cells.str.strip()
    spelt = texts.str.fullmatch(_DURATION.pattern).to_numpy(bool)
    found = pd.to_timedelta(
        texts.where(spelt).str.replace(r",(\d)", r".\1", regex=True), errors="coerce"
    )
    if found.hasnans:
        raise _no_date(cells[found.isna().to_numpy()], what, texts.iloc[0])
    return found


def times_of_day(cells: Any, what: str) -> Any:
    """A Series of text such as 13:45 or 1:45 PM, as the time since midnight."""
    if _DURATION.fullmatch(cells.iloc[0].strip()):
        return durations(cells, what)
    found = _attempt("2000-01-01 " + cells.str.strip(), "ymd")
    if found.hasnans or found.dt.tz is not None:
        raise _no_date(cells[found.isna().to_numpy() | (found.dt.tz is not None)], what)
    return found - pd.Timestamp("2000-01-01")


def from_numbers(cells: Any, what: str, spelling: Spelling, time_unit: str) -> Any:
    """Numbers stay as they are, unless `date_format` says otherwise or they look like dates."""
    form = spelling.date_format
    if form in _COUNTS:
        unit, origin = _COUNTS[form]
        seconds = cells.to_numpy(float) * seconds_in(unit)
        if not np.abs(seconds).max() < 1e10:
            raise ValueError(f"{what} holds numbers that are too large for date_format={form!r}")
        # A spreadsheet's day has digits for a millisecond, and no more.
        ticks = np.round(seconds * 1e3) * 1e3 if unit == "D" else np.round(seconds * 1e6)
        return pd.Series(np.datetime64(origin, "us") + ticks.astype("m8[us]"), cells.index)
    if form is None:
        _refuse_likely_dates(cells, what, time_unit)
    if form in (None, NUMBERS):
        return cells
    return _parsed(cells.map("{:.15g}".format).astype(object), what, form)


def _refuse_likely_dates(cells: Any, what: str, time_unit: str) -> None:
    ends, likely = np.array([cells.min(), cells.max()], float), None
    for form, (unit, origin) in _COUNTS.items():
        first, last = (np.datetime64(year, "s") - np.datetime64(origin) for year in _YEARS)
        seconds = ends * seconds_in(unit)
        within = first.astype(float) <= seconds[0] and seconds[1] <= last.astype(float)
        if within and seconds_in(unit) != seconds_in(time_unit):
            # Whole seconds since midnight or since a logger's start lie in a spreadsheet's range.
            plain = unit == "D" and seconds_in(time_unit) == 1 and not (cells % 1).any()
            likely = None if plain else form
    for form in ("%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"):
        years = ends / 10.0 ** (len(form) - 2)
        if years[0] >= 1800 and years[1] <= int(_YEARS[1]) and not (cells % 1).any():
            texts = cells.astype(np.int64).astype(str).astype(object)
            likely = likely if _by_format(texts, form).hasnans else form
    if likely:
        raise ValueError(
            f"{what} holds numbers such as {cells.iloc[0]:.15g}, which could be dates: pass "
            f"date_format={likely!r} if they are, or date_format={NUMBERS!r} to take them as they "
            f"stand, in time_unit={time_unit!r}"
        )


def as_text(cell: Any) -> Any:
    """A spreadsheet's own date or time, spelt so that it can be read beside cells of text."""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
