"""Excel's workbooks, by way of openpyxl."""

import contextlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from cdkf_tf.data.files import header
from cdkf_tf.data.files.request import Cells, Wanted
from cdkf_tf.support.arrays import require_memory

# What openpyxl makes of a workbook's shared texts and styles takes this many times their size.
_MEMORY_PER_BYTE = 16
_MOST_ROWS = 2**20
"""Excel's own limit."""


def read(content: bytes, where: str, wanted: Wanted, sheet: Any) -> Cells:
    """The wanted columns, from the one sheet that has them."""
    with _reading(where), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    # No member is unpacked past the size that it declares here.
    size = sum(member.file_size for member in members)
    require_memory(_MEMORY_PER_BYTE * size, f"{where}, which unpacks to {size / 1e6:.4g} MB,")
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise ValueError(
            f"{where} is an archive, but no .xlsx: unpack it, or save it as .xlsx or CSV"
        )
    if any(one.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for one in members):
        raise ValueError(f"{where} is compressed in a way that Excel never uses: save it again")
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "reading an Excel file needs openpyxl: install cdkf_tf with its extra, cdkf_tf[excel]"
        ) from error
    with _reading(where):
        book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
        sheets = {one.title: one for one in book.worksheets}
    titles = _asked_for(list(sheets), sheet, where)
    with _reading(where):
        tops = {title: _top(sheets[title]) for title in titles}
    title = _one_with_columns(tops, wanted, where)
    found = header.find(tops[title], wanted, f"the sheet {title!r} of {where}")
    positions = list(found.positions.values())
    with _reading(where):
        rows = sheets[title].iter_rows(found.first + 1, None, 1, max(positions) + 1, True)
        cells = [[row[i] for i in positions] for row in itertools.islice(rows, _MOST_ROWS + 1)]
    if not 0 < len(cells) <= _MOST_ROWS:
        fault = "more rows than Excel allows" if cells else "no data below its header"
        raise ValueError(f"the sheet {title!r} of {where} has {fault}")
    frame = pd.DataFrame(cells, pd.RangeIndex(len(cells)) + found.first + 1, dtype=object)
    columns = {label: frame[i] for i, label in enumerate(found.positions)}
    return Cells(found.wanted, columns, found.others(tops[title]), ".")


@contextlib.contextmanager
def _reading(where: str) -> Iterator[None]:
    """openpyxl raises any kind of error for a damaged file, and warns of styles that it skips."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise ValueError(f"{where} is a damaged workbook ({cause}): save it again") from error


def _top(sheet: Any) -> list[tuple[Any, ...]]:
    # Many programs write a wrong size into the sheet.
    sheet.reset_dimensions()
    return list(itertools.islice(sheet.iter_rows(values_only=True), header.TOP))


def _asked_for(titles: list[str], sheet: Any, where: str) -> list[str]:
    chosen = [title for i, title in enumerate(titles) if sheet in (None, i, title)]
    if not chosen:
        raise ValueError(f"sheet is {sheet!r}, but {where} has the sheets {titles}")
    return chosen


def _one_with_columns(tops: dict[str, list[Any]], wanted: Wanted, where: str) -> str:
    scores = {title: header.best_row(rows, wanted)[0] for title, rows in tops.items()}
    complete = [title for title, (found, _) in scores.items() if found == len(wanted.labels)]
    if len(complete) > 1:
        raise ValueError(
            f"the sheets {complete} of {where} all have the columns: name one by sheet="
        )
    return max(scores, key=scores.__getitem__)
