"""Find columns in a pandas data frame, and read their cells."""

import difflib
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cdkf_tf.data import clock, labels
from cdkf_tf.support.arrays import Array, as_real, require_room

_DATE_OR_TIME = re.compile(r"\d[-/.]\d+[-/.]\d|\d:\d\d|[A-Za-z]{3}.*\d{4}")


def require_frame(frame: Any) -> None:
    """Refuse anything but a data frame."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            "reading a frame needs pandas: install cdkf_tf with its extra, cdkf_tf[pandas]"
        ) from error
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"df must be a pandas DataFrame, not {type(frame).__name__}: "
            "read a file with pandas.read_csv first"
        )


def listed(frame: Any, chosen: Any) -> list[Any]:
    """Column labels, given none, one or several."""
    if chosen is None:
        return []
    if isinstance(chosen, set | frozenset):
        raise TypeError(f"the columns {chosen} are a set, which has no order: pass a list")
    if labels.is_frame(chosen) or (labels.is_series(chosen) and chosen.index.equals(frame.index)):
        raise TypeError("name the columns by their labels, such as 'y', and not by their values")
    single = np.isscalar(chosen) or (isinstance(chosen, tuple) and chosen in frame.columns)
    return [chosen] if single else list(chosen)


class Columns:
    """Looks up a frame's columns, and the named levels of its index."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._levels = [
            name for name in frame.index.names if name is not None and name not in frame.columns
        ]
        self._asked: dict[Hashable, Hashable] = {}

    def find(self, label: Any) -> Hashable:
        """The frame's own label: this one, or the only one that differs just in case or spaces."""
        if not isinstance(label, Hashable):
            raise TypeError(f"a {type(label).__name__} is not a column's label: name one column")
        offered = [*self._frame.columns, *self._levels]
        found = [offered[i] for i in labels.matches(label, offered)]
        if label in self._frame.columns:
            found = [label]
        if not found:
            raise ValueError(self._not_found(label))
        if len(found) > 1:
            raise ValueError(f"the frame has no column {label!r}, and {found} are alike: name one")
        earlier = self._asked.setdefault(found[0], label)
        if earlier != label:
            raise ValueError(
                f"{earlier!r} and {label!r} would both be the column {found[0]!r}: the frame's "
                f"columns are {list(self._frame.columns)}"
            )
        return found[0]

    def __getitem__(self, label: Any) -> Any:
        """One column, as a Series."""
        own = self.find(label)
        if own in self._levels:
            level = labels.without_arrow(self._frame.index.get_level_values(own))
            return level.to_series(index=self._frame.index)
        if self._frame[own].ndim != 1:
            raise ValueError(f"the frame has several columns named {own!r}: rename them")
        return labels.without_arrow(self._frame[own])

    def unused(self) -> list[tuple[Hashable, Any]]:
        """The columns that nobody has asked for, each with its label."""
        left = (column for column in self._frame.items() if column[0] not in self._asked)
        return [(label, labels.without_arrow(cells)) for label, cells in left]

    def _not_found(self, label: Hashable) -> str:
        names = list(map(str, self._frame.columns))
        text = f"the frame has no column {label!r}"
        for name in names:
            for separator in ";\t|,":
                parts = [part.strip("\"'") for part in name.split(separator)]
                if len(parts) > 1 and labels.matches(label, parts):
                    return f"{text}, but one named {name!r}: give read_csv sep={separator!r}"
        top = self._frame.head().reset_index(allow_duplicates=True)
        for row, cells in enumerate(top.to_numpy(object)):
            if labels.matches(label, [cell for cell in cells if isinstance(cell, str)]):
                return (
                    f"{text}, but that name stands in row {row}: give read_csv skiprows= to pass "
                    "over the lines above the header"
                )
        close = difflib.get_close_matches(str(label), names, 1)
        guess = f" (did you mean {close[0]!r}?)" if close else ""
        return f"{text}{guess}: its columns are {list(self._frame.columns)}"


def blank(cells: Any) -> np.ndarray:
    """Which cells of a column or an index are missing, or hold only spaces."""
    if cells.dtype == "category":
        return np.append(blank(cells.array.categories), True)[cells.array.codes]
    missing = np.array(cells.isna())
    if cells.dtype.kind == "O":
        spaces = [isinstance(cell, str) and not cell.strip() for cell in cells.tolist()]
        missing |= np.array(spaces, bool)
    return missing


def rows_by_group(columns: Sequence[Any], count: int) -> list[np.ndarray]:
    """The positions of the rows that agree in all the columns, in the order of their first."""
    import pandas as pd

    codes = np.zeros(count, int)
    for cells in columns:
        own, distinct = cells.factorize(use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0] if codes.any() else own
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def holds_dates(cells: Any) -> bool:
    """Whether a column begins with dates or durations of any kind."""
    if cells.dtype.kind != "O":
        return cells.dtype.kind in "mM"
    first = cells.dropna().iloc[:1].tolist()
    return any(map(clock.looks_like_date, first)) or clock.as_dates(first, "") is not None


def numbers(cells: Any, what: str, rows: Any) -> Array:
    """A column or an index as floats, with NaN for every kind of missing value."""
    if cells.dtype.kind in "mM":
        raise TypeError(f"{what} holds dates or durations, which can only serve as t")
    require_room(cells.shape, what)
    if cells.dtype.kind in "iufb":
        values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        entries = np.array(cells.to_numpy(dtype=object))
        entries[blank(cells)] = None
        values = np.array([_number(*cell, what) for cell in zip(entries, rows, strict=True)])
    if np.isinf(values).any():
        row = rows[int(np.argmax(np.isinf(values)))]
        raise ValueError(f"{what} is infinite in row {row}: mark a missing value with NaN")
    return values


def _number(entry: Any, row: Any, what: str) -> float:
    if entry is None:
        return np.nan
    if isinstance(entry, float | int):
        return float(entry)
    if not isinstance(entry, str):
        return as_real([entry], f"{what}, in row {row},", nan_ok=True).item()
    if _reads_as_number(entry):
        return float(entry)
    raise ValueError(f"{what} holds the text {entry!r} in row {row}: {_advice(entry)}")


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return "_" not in text


def _advice(text: str) -> str:
    """How to mend a cell that is no number."""
    if clock.looks_like_date(text):
        return "dates can only serve as t"
    if _reads_as_number(text.replace(".", "").replace(",", "").replace(" ", "")) and "," in text:
        return "give read_csv decimal=',' for a decimal comma, or thousands=','"
    if _DATE_OR_TIME.search(text):
        return (
            "only ISO dates such as '2024-01-31 13:45' have one reading, so convert others with "
            "pandas.to_datetime(column, format=...), and durations with pandas.to_timedelta"
        )
    return "mend or drop that row, or give read_csv na_values= for a word that means missing"


def require_no_digits_as_text(cells: Any, what: str) -> None:
    """Refuse a column of numbers that is text for no visible reason.

    read_csv leaves "1.234" as text under decimal=",", where it means a thousand times more. One
    cell of spaces, on the other hand, is reason enough for a whole column of text.
    """
    if cells.dtype.kind != "O":
        return
    rows = cells.index if labels.is_series(cells) else range(len(cells))
    texts = [(cell, row) for cell, row in zip(cells, rows, strict=True) if isinstance(cell, str)]
    if texts and all(_reads_as_number(text) for text, _ in texts):
        text, row = texts[0]
        raise ValueError(
            f"{what} holds numbers as text, such as {text!r} in row {row}: convert it with "
            "pandas.to_numeric"
        )
