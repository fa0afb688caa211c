"""Find the header among a table's first rows, and the wanted columns in it."""

import difflib
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from cdkf_tf.data import labels
from cdkf_tf.data.files import dates, numerals
from cdkf_tf.data.files.request import Wanted

TOP = 300
"""How many rows are searched for the header, and looked at for how the rest is written."""

# As in "Ta [°C]", and the sign before the header of numpy.savetxt.
_ORNAMENTS = re.compile(r"^\s*[#%]|(\[[^][]*\]|\([^()]*\))\s*$")
_MOST_LISTED = 30

Row = Sequence[Any]


class Header(NamedTuple):
    """Where things stand in a table."""

    row: int
    first: int
    """The first row of data, below any rows of units."""
    positions: dict[Hashable, int]
    wanted: Wanted

    def others(self, rows: Sequence[Row]) -> dict[Hashable, list[Any]]:
        """The first cells of the columns that are not wanted."""
        return {
            name: [row[i] for row in rows[self.first :] if i < len(row)]
            for i, name in enumerate(rows[self.row][:_MOST_LISTED])
            if i not in self.positions.values() and not is_blank(name)
        }


class Names:
    """One row, as names to look up."""

    def __init__(self, row: Row) -> None:
        self._row = row
        self._tiers: list[dict[Any, list[int]]] = [{}, {}, {}, {}]
        for i, name in enumerate(row):
            if not is_blank(name):
                bare = _ORNAMENTS.sub("", str(name)).strip()
                keys = (str(name).strip(), bare, labels.folded(name), labels.folded(bare))
                for tier, key in zip(self._tiers, keys, strict=True):
                    tier.setdefault(key, []).append(i)

    def places(self, label: Hashable) -> list[int]:
        """Where it stands exactly, or else but for a unit, or but for case and spaces."""
        keys = [str(label).strip()] * 2 + [labels.folded(label)] * 2
        found = (tier.get(key) for tier, key in zip(self._tiers, keys, strict=True))
        return next(filter(None, found), [])

    def positions(self, wanted: Sequence[Hashable], where: str) -> dict[Hashable, int]:
        """Each label's one column."""
        taken: dict[int, Hashable] = {}
        for label in wanted:
            places = self.places(label)
            if not places:
                raise ValueError(self._missing(label, where))
            names = [self._row[i] for i in places]
            if len(places) > 1:
                raise ValueError(
                    f"{where} has several columns that could be {label!r}, {names[:_MOST_LISTED]}: "
                    "rename them, or name one with columns="
                )
            if places[0] in taken:
                raise ValueError(
                    f"{taken[places[0]]!r} and {label!r} would both be the column {names[0]!r}: "
                    f"name the right ones with columns= or t=. {self._listed()}"
                )
            taken[places[0]] = label
        return {label: i for i, label in taken.items()}

    def _listed(self) -> str:
        names = [name[:40] for name in self._tiers[0]]
        return f"Its columns are {names[:_MOST_LISTED]}" + " ..." * (len(names) > _MOST_LISTED)

    def _missing(self, label: Hashable, where: str) -> str:
        close = difflib.get_close_matches(str(label), [name[:100] for name in self._tiers[0]], 1)
        guess = f" (did you mean {close[0]!r}?)" if close else ""
        return (
            f"{where} has no column {label!r}{guess}. {self._listed()}. If an input or a reading "
            "goes by another label there, pass columns={'its name in the model': 'its label'}"
        )


def is_blank(cell: Any) -> bool:
    """Whether a cell holds nothing."""
    return cell is None or (isinstance(cell, str) and not cell.strip())


def best_row(rows: Iterable[Row], wanted: Wanted) -> tuple[tuple[int, int], int]:
    """The first row that is most like a header: its score, and its position.

    The score counts the wanted labels, and then the words, so that a message can list those.
    """
    best = ((-1, 0), 0)
    worded = all(any(map(str.isalpha, str(label))) for label in wanted.labels)
    for i, row in enumerate(rows):
        words = [one for one in row if isinstance(one, str) and any(map(str.isalpha, one))]
        names = Names(words if worded else row)
        score = (sum(bool(names.places(label)) for label in wanted.labels), len(words))
        if score[0] == len(wanted.labels):
            return score, i
        best = max(best, (score, i), key=lambda one: one[0])
    return best


def find(rows: Sequence[Row], wanted: Wanted, where: str) -> Header:
    """The header, or an error that says which column is missing."""
    if all(is_blank(cell) for row in rows for cell in row):
        raise ValueError(f"{where} is empty")
    (found, words), at = best_row(rows, wanted)
    if not found and not words:
        raise ValueError(
            f"{where} has no header: above the data, add a row with the labels {wanted.labels}"
        )
    wanted = wanted.with_times_among(rows[at])
    positions = Names(rows[at]).positions(wanted.labels, where)
    first = at + 1
    while first < len(rows) and _holds_no_data(rows[first], wanted, positions):
        first += 1
    return Header(at, first, positions, wanted)


def _holds_no_data(row: Row, wanted: Wanted, positions: dict[Hashable, int]) -> bool:
    """Whether a row below the header is empty or holds units, of which "1" may be one."""

    def cells(chosen: Sequence[Hashable]) -> list[Any]:
        found = [row[positions[label]] for label in chosen if positions[label] < len(row)]
        return [cell for cell in found if not is_blank(cell)]

    def is_text(cell: Any) -> bool:
        return isinstance(cell, str) and not numerals.is_number(cell)

    times, values = cells(wanted.times), cells(wanted.values)
    if not wanted.times:
        units = all(map(is_text, values)) and not all(map(numerals.is_missing, values))
        return units or all(map(is_blank, row))
    if any(not is_text(cell) or cell.strip()[0].isdigit() or dates.is_time(cell) for cell in times):
        return False
    return all(is_text(cell) or (bool(times) and str(cell).strip() == "1") for cell in values)
