"""Text files. The first rows show how one is written, and pandas then reads the rest."""

import codecs
import csv
import functools
import io
import itertools
import re
import warnings
from typing import Any, NamedTuple

import pandas as pd

from cdkf_tf.data.files import header, numerals, rows
from cdkf_tf.data.files.header import Header
from cdkf_tf.data.files.request import Cells, Spelling, Wanted
from cdkf_tf.support.arrays import require_memory

# A space stands for any run of spaces and tabs.
_SEPARATORS = ",;\t| "
# UTF-32's mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# No more than this is searched for the header, however long the rows are.
_TOP_BYTES = 2**18
_BYTES_PER_CELL = 24
# Any further lines of notes are found later, and more slowly.
_MOST_NOTES = 30


class _Top(NamedTuple):
    """The first rows, as one separator parts them."""

    sep: str
    rows: list[list[str]]
    starts: list[int]
    """The byte at which each row begins, and then that after the last."""


def read(content: bytes, where: str, wanted: Wanted, spelling: Spelling) -> Cells:
    """The wanted columns."""
    content = _as_utf8(content, where, spelling.encoding)
    lines = content[:_TOP_BYTES].splitlines(keepends=True)
    lines = lines[: -1 if len(content) > _TOP_BYTES and lines[1:] else None][: header.TOP]
    tops = (_top(lines, sep) for sep in spelling.sep or _SEPARATORS)
    top = _likeliest(tops, wanted)
    found = header.find(top.rows, wanted, where)
    wanted, sample = found.wanted, top.rows[found.first :]
    shown = numerals.marks_shown(itertools.chain.from_iterable(sample))
    # Where semicolons are the custom, a point often parts thousands.
    usual = spelling.decimal or ("." if top.sep != ";" else None)
    if len(shown) == 1 and not spelling.decimal:
        (usual,) = shown
    content, notes = _without_notes(content, top.sep, found)
    body = _Body(content, top, found, where)
    texts = set(wanted.only_groups)
    for label in wanted.times:
        cells = [row[i] for row in sample[:1] if (i := found.positions[label]) < len(row)]
        if "%" in (spelling.date_format or "") or not all(map(numerals.is_number, cells)):
            texts.add(label)
    if (usual is None and b"." in content) or usual == "," == top.sep:
        texts.update(wanted.labels)
    columns = body.read(wanted.labels, texts, "," if usual == "," != top.sep else ".")
    # pandas makes text of a whole column, or of parts of it, for one cell that is no plain number.
    again = [one for one in wanted.labels if one not in texts and columns[one].dtype.kind == "O"]
    if again:
        columns |= body.read(again, set(again), ".")
    for number, note in enumerate(notes, columns[wanted.labels[0]].index[-1] + 1):
        rows.warn_of_note(note, number)
    return Cells(wanted, columns, found.others(top.rows), usual)


def _as_utf8(content: bytes, where: str, encoding: str | None) -> bytes:
    """A wrong guess of the encoding can spoil a label, which is then missed, but never a number."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    if encoding is not None or not content.isascii():
        content = _decoded(content, where, encoding).lstrip("\ufeff").encode(errors="replace")
    # An old system's mark of the file's end.
    content = content.removesuffix(b"\x1a")
    if b"\0" in content:
        row = len(content[: content.index(b"\0") + 1].splitlines())
        raise ValueError(
            f"{where} holds a zero byte in row {row}, so it is damaged or is no text: save it as "
            "CSV or as .xlsx, or name its encoding="
        )
    return content


def _decoded(content: bytes, where: str, encoding: str | None) -> str:
    for name in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            return content.decode(name)
        except (LookupError, UnicodeError) as error:
            cause = error
    raise ValueError(f"{where} is no text in {encoding} ({cause}): name another encoding=")


def _top(lines: list[bytes], sep: str) -> _Top:
    texts = [line.decode(errors="ignore") for line in lines]
    if sep == " ":
        texts = [re.sub(r"^[#%]\s+", "", text.replace("\t", " ")).strip() + "\n" for text in texts]
    offsets = [0, *itertools.accumulate(map(len, lines))]
    reader, top = csv.reader(texts, delimiter=sep, skipinitialspace=True), _Top(sep, [], [0])
    try:
        for row in reader:
            top.rows.append(row)
            top.starts.append(offsets[reader.line_num])
    except csv.Error:  # A cell too long to be a label: the header is above it, or nowhere.
        pass
    return top


def _likeliest(tops: Any, wanted: Wanted) -> _Top:
    scored = []
    for top in tops:
        (found, words), _ = header.best_row(top.rows, wanted)
        if found == len(wanted.labels):
            return top
        # Spaces make words of any title.
        scored.append(((found, top.sep != " ", words), top))
    return max(scored, key=lambda one: one[0])[1]


def _without_notes(content: bytes, sep: str, found: Header) -> tuple[bytes, list[rows.Row]]:
    """Cut them off a long file now, since one word would make text of a whole column."""
    if len(content) <= 2 * _TOP_BYTES:
        return content, []
    lines = content[-_TOP_BYTES:].splitlines(keepends=True)[1:][-_MOST_NOTES:]
    tail = _top(lines, sep)
    if len(tail.rows) < len(lines) or any(line.count(b'"') % 2 for line in lines):
        return content, []
    last: list[rows.Row] = [
        {label: row[i] if i < len(row) else "" for label, i in found.positions.items()}
        for row in tail.rows
    ]
    kept = len(last)
    while kept > 1 and rows.is_note(last[kept - 1], last[kept - 2], found.wanted):
        kept -= 1
    return content[: len(content) - sum(map(len, lines[kept:]))], last[kept:]


class _Body:
    """The rows below the header."""

    def __init__(self, content: bytes, top: _Top, found: Header, where: str) -> None:
        self._content, self._sep, self._found, self._where = content, top.sep, found, where
        self._start, self._named = top.starts[found.first], len(top.rows[found.row])
        self._width = max([self._named, *map(len, top.rows[found.first :])])
        if self._start >= len(content):
            raise ValueError(f"{where} has no data below its header")
        try:
            require_memory(_BYTES_PER_CELL * len(content) * self._width, "")
        except ValueError:  # Only then is it worth counting the rows.
            count = max(content.count(b"\n"), content.count(b"\r"))
            require_memory(_BYTES_PER_CELL * count * self._width, f"{where}, of {count:,} rows,")

    def read(self, labels: list[Any], texts: set[Any], decimal: str) -> dict[Any, Any]:
        """Some columns, each as numbers if it can be and is not among the `texts`."""
        positions = {label: self._found.positions[label] for label in labels}
        # Every column is read, since only then does pandas refuse a row with too many cells.
        # One byte of each other cell costs next to nothing.
        types: dict[int, Any] = {i: "S1" for i in range(self._width) if i not in positions.values()}
        groups = self._found.wanted.only_groups
        types |= {positions[label]: "category" if label in groups else object for label in texts}
        missing = {i: [""] if one in groups else numerals.MISSING for one, i in positions.items()}
        stream = io.BytesIO(self._content)
        stream.seek(self._start)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    stream,
                    sep=r"\s+" if self._sep == " " else self._sep,
                    decimal=decimal,
                    header=None,
                    names=range(self._width),
                    dtype=types,
                    na_values=missing,
                    keep_default_na=False,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                )
        except (ValueError, OverflowError) as error:
            raise self._fault(str(error)) from None
        if not isinstance(frame.index, pd.RangeIndex):
            raise self._too_long(self._found.first + 1)
        frame.index += self._found.first + 1
        self._require_width(frame)
        return {label: frame[i] for label, i in positions.items()}

    def _require_width(self, frame: Any) -> None:
        def filled(i: int) -> Any:
            cells = frame[i]
            is_other = cells.dtype.kind == "S" or isinstance(cells.iloc[0], bytes)
            return cells.to_numpy() != b"" if is_other else cells.notna().to_numpy()

        for i in range(self._named, self._width):
            if filled(i).any():
                raise self._too_long(frame.index[filled(i).argmax()])
        if self._sep == " ":
            for row in frame.index[filled(0) & ~filled(self._named - 1)]:
                self._require_whole(row)

    @functools.cached_property
    def _lines(self) -> list[bytes]:
        return self._content[self._start :].splitlines()

    def _require_whole(self, row: int) -> None:
        """Where spaces part the cells, an empty one would move the rest to the left."""
        line = self._lines[min(row - self._found.first, len(self._lines)) - 1]
        if len(line.split()) < self._named and not line.lstrip().startswith(b"#"):
            raise ValueError(
                f"row {row} of {self._where} has fewer cells than its header, and spaces do not "
                "show which are empty: write NA in those"
            )

    def _too_long(self, row: int) -> ValueError:
        return ValueError(
            f"row {row} of {self._where} has more cells than the {self._named} of its header, so "
            f"its columns are in doubt: put quotes around any cell that holds a {self._sep!r}, "
            "name every column, or pass sep="
        )

    def _fault(self, message: str) -> ValueError:
        if long := re.search(r"fields in line (\d+)", message):
            return self._too_long(self._found.first + int(long[1]))
        if unclosed := re.search(r"EOF inside string starting at row (\d+)", message):
            row = self._found.first + int(unclosed[1]) + 1
            return ValueError(f"row {row} of {self._where} opens a quote that never closes")
        return ValueError(f"{self._where} cannot be read as a table: {message.strip()}")
