"""Leave out the rows that are no samples: comments, a repeated header, and notes at the end."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdkf_tf.data import labels
from cdkf_tf.data.files import dates, header, numerals
from cdkf_tf.data.files.request import Cells, Wanted
from cdkf_tf.support.errors import CdkfWarning, warn

_TOTALS = ("total", "totals", "grandtotal", "sum")
_SUMMARIES = (*_TOTALS, "mean", "average", "median", "min", "minimum", "max", "maximum", "count")

Row = Mapping[Hashable, Any]


def samples(cells: Cells) -> Cells:
    """The other rows. One that holds a number is never left out in silence."""
    columns, wanted = cells.columns, cells.wanted
    index = next(iter(columns.values())).index
    empty, kept = np.zeros(len(index), bool), np.ones(len(index), bool)
    doubtful = _without_numbers(columns)
    for k, *texts in zip(doubtful, *(one.iloc[doubtful] for one in columns.values()), strict=True):
        empty[k] = all(map(_is_empty, texts))
        kept[k] = not (empty[k] or _is_comment_or_header(dict(zip(columns, texts, strict=True))))
    filled = np.flatnonzero(kept)
    if not filled.size:
        raise ValueError("nothing is observed: the table has no rows of data")
    for k, before in zip(filled[:0:-1], filled[-2::-1], strict=True):
        row, above = ({label: one.iloc[i] for label, one in columns.items()} for i in (k, before))
        if not is_note(row, above, wanted):
            break
        kept[k] = False
        warn_of_note(row, index[k])
    if not wanted.times:
        # Where the row's place is its time, an empty one is a missing reading.
        empty[np.flatnonzero(kept)[-1] :] &= not cells.is_file
        kept |= empty
    if not kept.all():
        columns = {label: one[kept] for label, one in columns.items()}
    return cells._replace(columns=columns, has_empty_rows=bool((empty & kept).any()))


def warn_of_note(row: Row, number: Hashable) -> None:
    """Say that a note is left out, if it holds a number."""
    shown = " ".join(str(cell) for cell in row.values() if not _is_empty(cell))
    if any(map(str.isdigit, shown)):
        warn(f"row {number} is left out, as a note below the data: {shown[:80]!r}", CdkfWarning)


def _without_numbers(columns: Mapping[Hashable, Any]) -> np.ndarray:
    """A quick sieve, which leaves few rows to look at one by one."""
    series = list(columns.values())
    empty = [one.isna().to_numpy() for one in series if one.dtype.kind != "O"]
    left = np.flatnonzero(np.all(empty, axis=0)) if empty else np.arange(len(series[0]))
    for one in (one for one in series if one.dtype.kind == "O"):
        texts = one.iloc[left].tolist()
        left = left[[not (isinstance(text, str) and text[:1].isdigit()) for text in texts]]
    return left


def _is_empty(cell: Any) -> bool:
    return header.is_blank(cell) or pd.isna(cell) is True


def _is_comment_or_header(row: Row) -> bool:
    filled = [cell for cell in row.values() if not _is_empty(cell)]
    if not all(isinstance(cell, str) for cell in filled):
        return False
    if len(filled) == 1 and filled[0].lstrip().startswith(("# ", "##")):
        return True
    return all(header.Names([cell]).places(label) for label, cell in row.items())


def is_note(row: Row, above: Row, wanted: Wanted) -> bool:
    """Whether it sums up the rows above, or holds neither a time nor a number."""
    words = {label: labels.folded(cell).rstrip(":") for label, cell in row.items()}
    if any(words[label] in _TOTALS and row[label] != above[label] for label in wanted.groups):
        return True
    if not wanted.times or any(_is_datum(row[label]) for label in wanted.times):
        return False
    is_summary = any(word in _SUMMARIES for word in words.values())
    return is_summary or not any(_is_datum(row[label]) for label in wanted.values)


def _is_datum(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip()[:1].isdigit() or numerals.is_number(cell) or dates.is_time(cell)
    return not _is_empty(cell)
