"""From a table's cells to records. `Record.from_frame` does the checks that any frame needs."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdkf_tf.data import labels
from cdkf_tf.data.clock import seconds_in
from cdkf_tf.data.files import gaps, numerals, rows, sources, times
from cdkf_tf.data.files.request import Cells, Spelling, Wanted
from cdkf_tf.data.frame_reader import Request
from cdkf_tf.data.record import Record
from cdkf_tf.support.errors import CdkfWarning, warn

# A FrameReader advises those who hold a frame. These are the same remedies as keywords of `read`.
_REMEDIES = {
    r"use Record\.from_groups, by ": "pass as by= ",
    r"split the rows with Record\.from_groups": "split the rows with by=",
    r"with tz_localize\(.*": "with time_zone=",
    r"Fill a held input with .*": "Pass fill=True to fill such gaps as each input's hold implies",
}


def read(
    source: Any,
    request: Request,
    hold: Any,
    columns: Any,
    fill: bool,
    spelling: Spelling,
    missing: Any,
) -> Any:
    """A Record, or with `request.by` a list of them."""
    spelling.check()
    seconds_in(request.time_unit)
    options = {name: getattr(request, name) for name in ("y_sd", "known", "below", "above")}
    names = [*request.y, *request.u, *(name for one in options.values() for name in _named_in(one))]
    if not isinstance(missing, str | None):
        raise TypeError("missing must be the label of one column, such as 'MDV'")
    names += _named_in(missing)
    label_of = {**{name: name for name in names}, **_renamed(columns, names)}
    wanted = Wanted(tuple(label_of.values()), _listed(request.t, "t"), _listed(request.by, "by"))
    if len(wanted.times) > 2:
        raise ValueError("t names one column, or two: that of the dates, and that of the times")
    cells = rows.samples(sources.cells_of(source, wanted, spelling))
    frame, t = _tidy(cells, label_of, request.time_unit, spelling)
    if t is None:
        frame.index = _index_as_times(frame.index, cells, source, request.time_unit, spelling)
    if missing is not None:
        is_read = frame[missing].fillna(0).to_numpy() == 0
        frame = frame.assign(**{name: frame[name].where(is_read) for name in request.y})
    for name in request.y:
        if frame[name].isna().all():
            warn(f"column {label_of[name]!r} holds no reading at all", CdkfWarning)
    if fill:
        gaps.fill(frame, request.u, hold, t, wanted.groups)
    arguments = (list(request.y), list(request.u), t, request.time_unit, hold)
    try:
        if wanted.groups:
            return Record.from_groups(frame, list(wanted.groups), *arguments, **options)
        return Record.from_frame(frame, *arguments, **options)
    except ValueError as error:
        message = str(error)
        for theirs, ours in _REMEDIES.items():
            message = re.sub(theirs, ours, message)
        raise ValueError(message) from None


def _listed(given: Any, what: str) -> tuple[Hashable, ...]:
    chosen = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(label, Hashable) for label in chosen):
        raise TypeError(f"{what} must name columns by their labels, not by their values")
    return tuple(chosen)


def _named_in(given: Any) -> list[str]:
    """The labels in a `y_sd` or a `known`, which may also hold numbers."""
    if isinstance(given, Mapping):
        given = list(given.values())
    return [one for one in np.ravel(np.array(given, object)) if isinstance(one, str)]


def _renamed(columns: Any, names: list[str]) -> Mapping[str, Hashable]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise TypeError("columns must be a dict from the model's names to the columns' labels")
    for name in (name for name in columns if name not in names):
        raise ValueError(
            f"columns has the key {name!r}, but its keys are the model's names, {names}, and its "
            "values the columns' labels"
        )
    _listed(list(columns.values()), "columns")
    return columns


def _tidy(
    cells: Cells, label_of: Mapping[str, Hashable], time_unit: str, spelling: Spelling
) -> tuple[Any, Hashable]:
    """A frame of numbers and dates under the model's names, and the label of its times."""
    wanted, found = cells.wanted, cells.columns
    missing = np.ravel(np.array([] if spelling.na_values is None else spelling.na_values, object))
    tidy = {label: _group_names(found[label]) for label in wanted.groups}
    for name, label in label_of.items():
        what = f"column {label!r}"
        tidy[name] = numerals.convert(found[label], what, spelling.decimal, cells.decimal, missing)
        numerals.warn_of_sentinels(tidy[name], what)
    t = wanted.times[0] if wanted.times else None
    if t is not None:
        own = {label: found[label] for label in wanted.times}
        groups = [tidy[label] for label in wanted.groups]
        tidy[t] = times.read(own, groups, time_unit, cells.decimal, spelling)
    index = next(iter(found.values())).index
    # The levels that are wanted are columns by now.
    levels = [name for name in index.names if name in wanted.groups]
    index = index.droplevel(levels) if 0 < len(levels) < index.nlevels else index
    return pd.DataFrame({name: one.array for name, one in tidy.items()}, index, copy=False), t


def _group_names(cells: Any) -> Any:
    """A spreadsheet may write the subject 12 as 12.0."""
    if cells.dtype.kind != "O":
        return cells
    cells = cells.astype("category")
    codes, names = pd.factorize(
        cells.cat.categories.map(
            lambda one: re.sub(r"^(\d+)[.,]0+$", r"\1", one) if isinstance(one, str) else one
        )
    )
    merged = np.append(codes, -1).astype(cells.cat.codes.dtype)[cells.cat.codes]
    return pd.Series(pd.Categorical.from_codes(merged, names), cells.index)


def _index_as_times(index: Any, cells: Cells, source: Any, unit: str, spelling: Spelling) -> Any:
    if labels.is_frame(source) and not sources.is_numbered(source):
        if index.nlevels > 1 or index.inferred_type != "string":
            return index
        own = {index.name or "index": index.to_series(index=range(len(index)))}
        return pd.Index(times.read(own, [], unit, cells.decimal, spelling), name=index.name)
    likely = [label for label, top in cells.others.items() if times.could_be(label, top)]
    if likely:
        warn(f"the times are the row numbers: to use a column, pass t={likely[0]!r}", CdkfWarning)
    if labels.is_frame(source):
        return index
    if cells.has_empty_rows:
        warn(
            "the times are the row numbers, in which the empty rows count too: if they should "
            "not, remove them, or name a column of times with t=",
            CdkfWarning,
        )
    return pd.Index(index - index[0])
