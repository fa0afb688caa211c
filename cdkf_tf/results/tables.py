"""Tables for the terminal and for notebooks."""

import html
import unicodedata
from collections.abc import Iterable, Sequence

from cdkf_tf.results.plots.plotting import printable

Table = Sequence[Sequence[str]]


class Report(str):
    """Text that shows as it is at a prompt, and as tables in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def report(blocks: Iterable[str | Table]) -> Report:
    """Join paragraphs and tables, whose first row is the header. All of it is taken as text."""
    blocks = [block for block in blocks if block]
    result = Report("\n\n".join(map(_plain, blocks)))
    # The classes keep a notebook from typesetting what lies between two dollar signs.
    body = "".join(map(_markup, blocks))
    result._html = f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
    return result


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _plain(block: str | Table) -> str:
    if isinstance(block, str):
        return "\n".join(map(printable, block.split("\n")))
    rows = [[printable(cell) for cell in row] for row in block]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]
        lines.append("  ".join(cells).rstrip())
    return "\n".join([lines[0], "-" * (sum(widths) + 2 * len(widths) - 2), *lines[1:]])


def _escaped(text: str) -> str:
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _markup(block: str | Table) -> str:
    if isinstance(block, str):
        return f"<p>{'<br>'.join(map(_escaped, block.splitlines()))}</p>"
    tags = ["th", *["td"] * (len(block) - 1)]
    rows = (
        "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(tags, block, strict=True)
    )
    return f"<table>{''.join(rows)}</table>"


class Reported:
    """A result that prints as its `summary()`."""

    def summary(self) -> Report:
        """The result as text, which a notebook shows as tables."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def interval_header(level: float) -> list[str]:
    """The headings of an interval's two ends, such as "2.5 %" and "97.5 %"."""
    return [f"{50 * (1 + sign * level):.6g} %" for sign in (-1, 1)]
