"""Tell a frame, a workbook and a text apart, and take the wanted columns from each."""

import os
import stat
from pathlib import Path
from typing import Any

from cdkf_tf.data import labels
from cdkf_tf.data.files import delimited, header, workbook
from cdkf_tf.data.files.request import Cells, Spelling, Wanted
from cdkf_tf.support.arrays import require_memory

# The file, its decoded copy, and cells that are held as text.
_MEMORY_PER_BYTE = 12
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password: save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed: unpack it, or pass the frame that pandas.read_csv makes of it",
    b"PAR1": "in Parquet: pass the frame that pandas.read_parquet makes of it",
}


def cells_of(source: Any, wanted: Wanted, spelling: Spelling) -> Cells:
    """The wanted columns."""
    if labels.is_frame(source):
        return _from_frame(source, wanted)
    content, where = _content(source)
    if isinstance(content, str):
        content, spelling = content.encode(errors="replace"), spelling._replace(encoding=None)
    for start, kind in _OTHER_KINDS.items():
        if content.startswith(start):
            raise ValueError(f"{where} is {kind}")
    if content.startswith(b"PK\x03\x04"):
        return workbook.read(content, where, wanted, spelling.sheet)
    return delimited.read(content, where, wanted, spelling)


def _content(source: Any) -> tuple[bytes | str, str]:
    if isinstance(source, str) and "\n" in source:
        raise ValueError("source must name a file: to read a text itself, pass io.StringIO(text)")
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise ValueError(f"{path} is not a file: give the name of a CSV or Excel file")
        require_memory(_MEMORY_PER_BYTE * status.st_size, str(path))
        return path.read_bytes(), str(path)
    if not hasattr(source, "read"):
        raise TypeError(
            "source must be a pandas DataFrame, the path of a CSV or Excel file, or an open file, "
            f"not a {type(source).__name__}"
        )
    parts, size = [], 0
    while part := source.read(2**24):
        parts.append(part)
        size += len(part)
        require_memory(_MEMORY_PER_BYTE * size, "the file")
    return part.join(parts), "the file"


def is_numbered(frame: Any) -> bool:
    """Whether its index only numbers the rows."""
    return frame.index.dtype.kind == "i" and frame.index.name is None


def _from_frame(frame: Any, wanted: Wanted) -> Cells:
    if is_numbered(frame):
        wanted = wanted.with_times_among(frame.columns)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = [*frame.columns, *levels]
    positions = header.Names(names).positions(wanted.labels, "the frame")

    def column(i: int) -> Any:
        if i < frame.shape[1]:
            return labels.without_arrow(frame.iloc[:, i])
        return labels.without_arrow(frame.index.get_level_values(names[i])).to_series(frame.index)

    others = [i for i in range(frame.shape[1]) if i not in positions.values()]
    return Cells(
        wanted,
        {label: column(i) for label, i in positions.items()},
        {names[i]: frame.iloc[: header.TOP, i].tolist() for i in others},
        is_file=False,
    )
