"""Numbers and missing values, however they are spelt."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cdkf_tf.support.errors import CdkfWarning, warn

# As R, MATLAB, SAS, NONMEM, databases, spreadsheets and people write them.
_MISSING = (
    *("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>"),
    *("#n/a", "#nv", ".", "-", "--", "---", "–", "—", "?"),
)
MISSING = sorted(
    {form for word in _MISSING for form in (word, word.upper(), word.title())} | {"NaN"}
)
_TRUTHS = {"true": "1", "false": "0"}
# Loggers write these where a reading failed.
_SENTINELS = (-999, -999.9, -999.25, -999.99, -9999, -9999.9, -99999)

_GAP = r"[ '’_]"
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:(?:{re.escape(other)}|{_GAP})\d{{3}})+|(?=[.,]\d))"
        rf"(?:{re.escape(mark)}\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def _plain(text: str) -> str:
    """Without spaces around it, and with ordinary digits, signs and spaces."""
    if not text.isascii():
        # Only wide forms: a superscript must not become a digit.
        text = "".join(
            unicodedata.normalize("NFKC", char) if char.isspace() or char >= "\uff00" else char
            for char in text.replace("−", "-")
        )
    return text.strip()


def is_missing(text: str) -> bool:
    """Whether a cell is one of the usual words for a missing value."""
    return text.strip().lower() in _MISSING


def is_number(text: str) -> bool:
    """Whether a cell reads as a number with either decimal mark."""
    return any(form.fullmatch(_plain(text)) for form in _FORMS.values())


def marks_shown(cells: Iterable[Any]) -> dict[str, str]:
    """Each decimal mark that some cell can only be read with, and such a cell."""
    shown: dict[str, str] = {}
    for text in (_plain(cell) for cell in cells if isinstance(cell, str)):
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        if len(marks) == 1:
            shown.setdefault(marks[0], text)
    return shown


def convert(cells: Any, what: str, decimal: str | None, usual: str | None, na_values: Any) -> Any:
    """A Series as floats. `usual` is the decimal mark to take if the column itself shows none."""
    words = [str(one).strip() for one in na_values]
    if cells.dtype.kind == "O":
        # Each distinct cell is looked at once.
        codes, distinct = cells.factorize()
        firsts = cells.index[np.unique(codes, return_index=True)[1][int((codes < 0).any()) :]]
        distinct = pd.Series(np.asarray(distinct, object), firsts, object)
        found = _from_text(distinct, what, decimal, usual, words)
        cells = pd.Series(np.append(found, np.nan)[codes], cells.index)
    if cells.dtype.kind not in "iuf":
        return cells
    stand_ins = [float(word) for word in words if _FORMS["."].fullmatch(word) and "," not in word]
    return cells.mask(cells.isin(stand_ins)) if stand_ins else cells


def _from_text(
    cells: Any, what: str, decimal: str | None, usual: str | None, missing: list[str]
) -> np.ndarray:
    shown = {} if decimal else marks_shown(cells)
    if len(shown) > 1:
        raise ValueError(
            f"{what} holds both {shown['.']!r} and {shown[',']!r}: give all its numbers one "
            "decimal mark"
        )
    mark = decimal or next(iter(shown), usual)

    def spelt_out(cell: Any, row: Any) -> str:
        if isinstance(cell, numbers.Real | np.bool_):
            return ""
        text = _plain(str(cell))
        if is_missing(text) or text in missing:
            return ""
        text = _TRUTHS.get(text.lower(), text)
        if not (_FORMS[mark].fullmatch(text) if mark else is_number(text)):
            advice = "mend that cell, or pass na_values= for a word that means missing"
            if is_number(text):
                advice = f"it is no number with decimal={mark!r}"
            raise ValueError(f"{what} holds {str(cell)[:60]!r} in row {row}: {advice}")
        # Another column may show that a mark parts decimals, but never that it parts thousands.
        if not (decimal or shown) and set(text) & {".", ","} - {mark}:
            raise ValueError(
                f"{what} holds {text!r} in row {row}, and nothing shows whether that mark parts "
                "decimals or thousands: pass decimal=',' or decimal='.'"
            )
        grouping = "." if mark == "," else ","
        return re.sub(_GAP, "", text).replace(grouping, "").replace(",", ".")

    # pandas reads the digits, so that they round as in a clean file.
    texts = np.array(list(map(spelt_out, cells, cells.index)), object)
    typed = [cell if isinstance(cell, numbers.Real | np.bool_) else np.nan for cell in cells]
    return np.where(texts != "", pd.to_numeric(texts).astype(float), np.array(typed, float))


def warn_of_sentinels(cells: Any, what: str) -> None:
    """Warn of a number that looks like a logger's mark for a failed reading."""
    if cells.dtype.kind not in "if":
        return
    values = cells.to_numpy(float, na_value=np.nan)
    least = np.fmin.reduce(values, initial=np.inf)
    if least in _SENTINELS and np.min(values[values > least], initial=0) > least / 2:
        warn(
            f"{what} holds {least:g} in row {cells.index[np.argmax(values == least)]}, far below "
            f"its other values: if that stands for a missing one, pass na_values={least:g}",
            CdkfWarning,
        )
