"""What a reader is asked for, and what it hands back."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple


class Wanted(NamedTuple):
    """The columns' labels, by what they hold."""

    values: tuple[Hashable, ...]
    times: tuple[Hashable, ...]
    """None, one, or a date's and a time of day's."""
    groups: tuple[Hashable, ...]

    @property
    def labels(self) -> list[Hashable]:
        """All of them, each once."""
        return list(dict.fromkeys([*self.values, *self.times, *self.groups]))

    @property
    def only_groups(self) -> list[Hashable]:
        """Those that need not hold numbers or times."""
        return [label for label in self.groups if label not in (*self.values, *self.times)]

    def with_times_among(self, names: Iterable[Any]) -> "Wanted":
        """The equations call the time t, so a column of that name serves if none was named."""
        has_t = any(isinstance(name, str) and name.strip() == "t" for name in names)
        return self._replace(times=("t",)) if has_t and not self.times else self


class Spelling(NamedTuple):
    """The keywords that settle how a table is written. None leaves it to what the table shows."""

    sheet: Any
    sep: str | None
    decimal: str | None
    encoding: str | None
    na_values: Any
    dayfirst: bool | None
    date_format: str | None
    time_zone: Any

    def check(self) -> None:
        """Refuse values that mean nothing."""
        for name, allowed, wanted in (
            ("sheet", isinstance(self.sheet, str | int), "a sheet's name or position"),
            ("sep", isinstance(self.sep, str) and _is_sep(self.sep), "one sign, such as ';'"),
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("encoding", isinstance(self.encoding, str), "a name such as 'utf-8'"),
            ("dayfirst", self.dayfirst in (True, False), "True or False"),
            ("date_format", isinstance(self.date_format, str), "a text such as '%d/%m/%Y'"),
        ):
            if getattr(self, name) is not None and not allowed:
                raise ValueError(f"{name} is {getattr(self, name)!r}, but must be {wanted}")


def _is_sep(sep: str) -> bool:
    return len(sep) == 1 and sep.isascii() and not sep.isalnum() and sep not in '\r\n".\0'


class Cells(NamedTuple):
    """The wanted columns, as they were found."""

    wanted: Wanted
    """As asked, or with the column t for the times if none was named."""
    columns: Mapping[Hashable, Any]
    """A pandas Series for each label. A file's are indexed by the rows' numbers, from 1."""
    others: Mapping[Hashable, list[Any]]
    """The first cells of each other column."""
    decimal: str | None = None
    """The decimal mark to take where a column itself shows none."""
    is_file: bool = True
    has_empty_rows: bool = False
