"""Places in a text, and errors that point at them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

LINE_END = r"\r\n|[\n\r\u2028\u2029]"
# How many characters of a long line are shown on each side of the start of a fault.
_SHOWN = 70


class Place(NamedTuple):
    """The characters from `start` up to `end` of a text."""

    text: str
    start: int
    end: int

    def to(self, last: "Place") -> "Place":
        """From here to the end of another place."""
        return self._replace(end=last.end)

    @property
    def line(self) -> int:
        """The number of the line on which it starts, from 1."""
        return len(re.findall(LINE_END, self.text[: self.start])) + 1

    @property
    def excerpt(self) -> str:
        """What stands here, on one line."""
        words = " ".join(self.text[self.start : self.end].split())
        return words if len(words) <= _SHOWN else f"{words[:_SHOWN]} ..."

    def marked(self) -> str:
        """Its line, with a mark under the place."""
        before = re.split(LINE_END, self.text[: self.start])[-1].lstrip()
        rest = re.split(LINE_END, self.text[self.start :], maxsplit=1)[0].rstrip()
        before = before if len(before) <= _SHOWN else f"... {before[-_SHOWN:]}"
        marks = max(_width(rest[: min(self.end - self.start, _SHOWN)]), 1)
        rest = rest if len(rest) <= _SHOWN else f"{rest[:_SHOWN]} ..."
        shown = "".join(char if char.isprintable() else " " for char in before + rest)
        return f"    {shown}\n    {' ' * _width(before)}{'^' * marks}"

    def error(self, message: str) -> ValueError:
        """The error for a fault here. The message says what to write in its place."""
        return ValueError(f"line {self.line}: {message}\n{self.marked()}")


def nearest(name: str, known: Iterable[str]) -> str:
    """A question that offers the known name which is most like this one, if any is."""
    by_case = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), by_case, 1, cutoff=0.5)
    return f" (did you mean {by_case[close[0]]}?)" if close else ""


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))
