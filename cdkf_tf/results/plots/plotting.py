"""What every plot shares."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def axes_for(axes: Any, rows: int, columns: int = 1) -> tuple["Figure", list["Axes"]]:
    """Return a figure and a flat list of rows × columns axes: the user's, or new ones."""
    from matplotlib import pyplot

    if axes is None:
        size = (max(8.0, 3.4 * columns), 1.0 + 2.4 * rows)
        axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]
    flat = list(np.ravel(axes))
    if not all(isinstance(item, pyplot.Axes) for item in flat):
        raise TypeError(f"axes must be matplotlib axes, but is {type(axes).__name__}")
    if len(flat) != rows * columns:
        raise ValueError(f"this plot needs {rows * columns} axes, but got {len(flat)}")
    return flat[0].figure.figure, flat


def literal(text: str) -> str:
    """Keep a user's name from being read as mathematics."""
    return printable(text).replace("$", r"\$")


def printable(text: str) -> str:
    """Spell out the control characters in a user's name, such as a line break."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
