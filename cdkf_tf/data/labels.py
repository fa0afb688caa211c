"""Make the labels of pandas objects count: match them by name, or say that they differ.

An array has no labels, and passes through untouched.
"""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cdkf_tf.support.errors import CdkfWarning, warn


def is_frame(value: Any) -> bool:
    """Whether this is a pandas DataFrame."""
    return hasattr(value, "iloc") and hasattr(value, "columns")


def is_series(value: Any) -> bool:
    """Whether this is a pandas Series."""
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def without_arrow(cells: Any) -> Any:
    """A Series or an index as pandas holds it by default. Arrow's types go by other kinds."""
    if not hasattr(getattr(cells, "dtype", None), "pyarrow_dtype"):
        return cells
    import pandas as pd

    values = cells.array.__arrow_array__().to_pandas().array
    if is_series(cells):
        return pd.Series(values, cells.index, name=cells.name)
    return pd.Index(values, name=cells.name)


def default_names(letter: str, count: int) -> tuple[str, ...]:
    """What signals are called if nobody has named them."""
    return (letter,) if count == 1 else tuple(f"{letter}{i}" for i in range(count))


def are_chosen(names: Sequence[str], letter: str) -> bool:
    """Whether these are somebody's names, and not the default ones."""
    return tuple(names) != default_names(letter, len(names))


def folded(label: Hashable) -> str:
    """A label without its case and spaces, or the byte-order mark that a file may begin with."""
    text = unicodedata.normalize("NFC", str(label)).replace("\ufeff", "")
    return "".join(text.split()).casefold()


def matches(label: Hashable, among: Iterable[Hashable]) -> list[int]:
    """Where the label stands: exactly, or else but for case and spaces."""
    among = list(among)
    exact = [i for i, other in enumerate(among) if other == label]
    return exact or [i for i, other in enumerate(among) if folded(other) == folded(label)]


def signal_names(value: Any) -> tuple[str, ...] | None:
    """The names on a Series, on a list of them, or on the rows of a frame, if all have one."""
    if is_series(value):
        return None if value.name is None else (str(value.name),)
    if is_frame(value):
        numbered = value.index.dtype.kind in "iu" and list(value.index) == list(range(len(value)))
        return None if numbered else tuple(map(str, value.index))
    if _holds_series(value) and all(is_series(row) and row.name is not None for row in value):
        return tuple(str(row.name) for row in value)
    return None


def _holds_series(value: Any) -> bool:
    # The first entry tells a list of signals from a long list of numbers.
    if not isinstance(value, list | tuple) or not value or np.isscalar(value[0]):
        return False
    return any(map(is_series, value))


def sample_labels(value: Any) -> list[Any]:
    """Each pandas index that runs along the samples of signals in rows."""
    if is_series(value):
        return [value.index]
    if is_frame(value):
        return [value.index if value.shape[1] == 1 else value.columns]
    return [row.index for row in value if is_series(row)] if _holds_series(value) else []


def warn_if_unpaired(**arguments: Any) -> None:
    """Warn if arguments that are paired sample by sample label their samples differently.

    They stay paired by position. After `reset_index` the labels would be the wrong guide, and only
    the user knows which is meant.
    """
    found = [(name, index) for name, value in arguments.items() for index in sample_labels(value)]
    t = arguments.get("t")
    if hasattr(t, "get_indexer") and any(index.isin(t).all() for _, index in found):
        found.insert(0, ("t", t))
    for name, index in found[1:]:
        first_name, first = found[0]
        if len(index) != len(first) or index.equals(first):
            continue
        pairs = enumerate(zip(first, index, strict=True))
        k = next((k for k, (ours, theirs) in pairs if str(ours) != str(theirs)), None)
        if k is not None:
            both = f"the rows of {name}" if name == first_name else f"{first_name} and {name}"
            warn(
                f"{both} are paired by position, but their pandas labels differ: sample {k} is "
                f"labelled {first[k]} in one and {index[k]} in the other. Take them from one "
                "sorted frame, or pass .to_numpy() if the positions are right",
                CdkfWarning,
            )
            return


def in_order(value: Any, names: Sequence[str] | None, what: str = "u") -> Any:
    """Labelled signals as a list in the order of `names`. Anything else is returned as it is.

    The labels may be a frame's columns or rows, a dict's keys, or the names of Series. Signals
    that `names` does not ask for are left out.
    """
    if not names:
        return value
    picked = by_name(value, names, what)
    if picked is not None:
        return picked
    by_column = isinstance(value, Mapping) or (is_frame(value) and len(value) != len(names))
    own = tuple(map(str, value.keys())) if by_column else signal_names(value)
    if own is None or own == tuple(names):
        return value
    if not isinstance(value, Mapping) and not are_chosen(names, what):
        return value
    difference = f"{what} has the labels {list(own)}, but {list(names)} are needed"
    if by_column or misplaced(own, names):
        raise ValueError(f"{difference}: rename them, or pass an array with its rows in that order")
    if len(own) == len(names):
        warn(
            f"{difference}. They are taken by position: rename them, or pass .to_numpy() if that "
            "is right",
            CdkfWarning,
        )
    return value


def by_name(value: Any, names: Sequence[str], what: str) -> list[Any] | None:
    """The signals with these names, or None unless `value` has every one of them."""
    if isinstance(value, Mapping):
        where = _positions(names, list(value), what)
        return None if where is None else [list(value.values())[i] for i in where]
    if is_frame(value):
        # Labels that are numbers may be on both axes, and then the signals are the rows.
        for frame in (value.T, value) if len(value) == len(names) else (value, value.T):
            where = _positions(names, list(frame.columns), what)
            if where is not None:
                return [frame.iloc[:, i] for i in where]
        return None
    where = _positions(names, signal_names(value) or (), what)
    if where is None:
        return None
    return [value] if is_series(value) else [value[i] for i in where]


def _positions(names: Sequence[str], labels: Sequence[Hashable], what: str) -> list[int] | None:
    if list(names) == list(map(str, labels)):
        return list(range(len(names)))
    found = [matches(name, map(str, labels)) for name in names]
    if not all(found):
        return None
    for name, places in zip(names, found, strict=True):
        if len(places) > 1 or found.count(places) > 1:
            raise ValueError(f"{what} has no one signal that alone is named {name!r}: rename them")
    return [places[0] for places in found]


def misplaced(own: Sequence[str], names: Sequence[str]) -> bool:
    """Whether some name stands in both lists, but at different places."""
    places = [matches(name, names) for name in own]
    return any(found and i not in found for i, found in enumerate(places))


def spread_over(given: Any, names: Sequence[str], default: Any, what: str) -> list[Any]:
    """A dict's entry for each of the names, or the default."""
    chosen = [default] * len(names)
    for label, entry in given.items():
        places = matches(str(label), names)
        if len(places) != 1:
            raise ValueError(f"{what} names {label!r}, but the signals are {list(names)}")
        chosen[places[0]] = entry
    return chosen


def compare_names(
    ours: Sequence[Sequence[str]], theirs: Sequence[Sequence[str]], first: str, second: str
) -> None:
    """Refuse signals that have changed places, and warn of several that go by other names.

    Each side is (y_names, u_names), and `first` and `second` say whose they are. A lone signal
    may have any name, as when each column of a wide frame is one run.
    """
    for letter, own, other, across in zip("yu", ours, theirs, theirs[::-1], strict=True):
        difference = f"{first} has {letter} = {list(own)} but {second} has {letter} = {list(other)}"
        if tuple(own) == tuple(other):
            continue
        if len(own) != len(other) or sorted(own) == sorted(other):
            raise ValueError(f"{difference}: they need the same signals in the same order")
        if not (are_chosen(own, letter) and are_chosen(other, letter)):
            continue
        if list(map(folded, own)) == list(map(folded, other)):
            continue
        if len(own) > 1 or own[0] in across:
            warn(
                f"{difference}. They are paired by position: if that is right, give them the same "
                "names",
                CdkfWarning,
            )


def errors_in_order(y_sd: Any, outputs: tuple[str, ...] | None, what: str = "y_sd") -> Any:
    """Errors that are labelled as their outputs follow those. Most have labels of their own."""
    if outputs is None or len(outputs) < 2:
        return y_sd
    picked = by_name(y_sd, outputs, what)
    if picked is not None:
        return picked
    carried = signal_names(y_sd) or ()
    meant = [[name for name in outputs if name in label] for label in carried]
    if all(meant):
        order = [max(names, key=len) for names in meant]
        if order != list(outputs) and sorted(order) == sorted(outputs):
            warn(
                f"{what} is labelled {list(carried)} and y {list(outputs)}, but their rows are "
                "paired by position: put them in one order",
                CdkfWarning,
            )
    return y_sd


def holds_in_order(hold: Any, inputs: tuple[str, ...] | None) -> Any:
    """A dict of holds as a list. An input that it leaves out is held."""
    if is_series(hold) and hold.index.dtype.kind == "i":
        return list(hold)
    if not hasattr(hold, "items"):
        return hold
    if not inputs:
        raise ValueError("hold names inputs, but they have no names: give u_names, or a list")
    return spread_over(hold, inputs, "zoh", "hold")


def entries_in_order(value: Any, names: Sequence[str] | None, what: str) -> Any:
    """A vector or a covariance that is labelled with `names`, in that order."""
    if not names or not hasattr(value, "iloc"):
        return value
    for axis, own in enumerate(value.axes):
        where = _positions(names, list(own), what) if len(own) == len(names) else None
        if where is not None:
            value = value.take(where, axis=axis)
        elif misplaced(list(map(str, own)), names):
            raise ValueError(f"{what} has the labels {list(own)}, but {list(names)} are needed")
    return value
