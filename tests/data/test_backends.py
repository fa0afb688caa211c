"""A frame gives the same records, warnings and errors whichever way pandas stores its columns."""

import io
import warnings

import pandas as pd
import pyarrow as pa
import pytest

from cdkf_tf import CdkfWarning, Record

DATED = "t,y\n2024-01-01,1\n2024-01-02,\n2024-01-09,3\n"
ZONED = "t,y\n2024-03-31T00:00Z,1\n2024-03-31T03:00Z,2\n"
# The text, the options of read_csv, those of the Record, and what the outcome must hold.
CASES = {
    "digits as text": ("t;y\n0;98\n1;1.234\n", {"sep": ";", "decimal": ","}, {}, "numbers as text"),
    "digits as the index": (
        "t;y\n0;1\n1.234;2\n", {"sep": ";", "decimal": ",", "index_col": 0}, {"t": None}, "as text",
    ),
    "unused dates": (DATED, {}, {"t": None}, "row numbers"),
    "unused parsed dates": (DATED, {"parse_dates": ["t"]}, {"t": None}, "row numbers"),
    "dates as text": (DATED, {}, {}, "[0.0, 24.0, 192.0]"),
    "dates as the index": (DATED, {"index_col": 0}, {"t": None}, "[0.0, 24.0, 192.0]"),
    "dates with a zone": (ZONED, {"engine": "pyarrow"}, {}, "[0.0, 3.0]"),
    "dates of Arrow's own": (DATED, {"engine": "pyarrow"}, {}, "[0.0, 24.0, 192.0]"),
    "dates as readings": (DATED, {"engine": "pyarrow"}, {"t": None, "y": "t"}, "in row 0"),
    "a row of spaces": ("t,y\n0,1\n , \n2,3\n", {}, {}, "[0.0, 2.0]"),
    "an empty column": ("t,y\n0,\n1,\n", {}, {}, "[[nan, nan]]"),
    "a switch": ("t,u,y\n0,True,1\n1,False,2\n", {}, {"u": "u"}, "[[1.0, 0.0]]"),
    "a missing input": ("t,u,y\n0,1,1\n1,,2\n", {}, {"u": "u"}, "is NaN in row 1"),
    "a word": ("t,y\n0,1\n1,off\n", {}, {}, "the text 'off' in row 1"),
    "a blank group": ("g,t,y\na,0,1\n ,1,2\n", {}, {"by": "g"}, "names no group in row 1"),
    "numbered groups": ("g,t,y\n7,0,1\n,,\n8,1,2\n", {}, {"by": "g"}, "'8'"),
}  # fmt: skip


def outcome(frame, options):
    options = {"y": "y", "t": "t", "time_unit": "h"} | options
    with warnings.catch_warnings(record=True, action="always", category=CdkfWarning) as caught:
        try:
            read = Record.from_groups if "by" in options else Record.from_frame
            found = read(frame, **options)
            records = found if "by" in options else [found]
            said = [
                (one.name, one.t.tolist(), one.y.tolist(), one.u is None or one.u.tolist())
                for one in records
            ]
        except (ValueError, TypeError) as error:
            said = str(error)
    return str([said, *(str(one.message) for one in caught)])


@pytest.mark.parametrize("backend", ["pyarrow", "numpy_nullable"])
@pytest.mark.parametrize("case", CASES)
def test_a_file_reads_alike(case, backend):
    text, reading, options, expected = CASES[case]
    usual, other = (
        outcome(pd.read_csv(io.StringIO(text), **reading, **more), options)
        for more in ({}, {"dtype_backend": backend})
    )
    assert expected in usual
    assert other == usual


def test_types_that_only_arrow_has():
    table = pa.table(
        {
            "g": pa.array(["a", "a", "b"]).dictionary_encode(),
            "t": pa.array([0, 5400, 60], pa.duration("s")),
            "y": pa.array(["1.25", None, "3"]).cast(pa.decimal128(5, 2)),
        }
    )
    found = outcome(table.to_pandas(types_mapper=pd.ArrowDtype), {"by": "g"})
    assert found == "[[('a', [0.0, 1.5], [[1.25, nan]], True), ('b', [0.0], [[3.0]], True)]]"
