"""The profile likelihood of one parameter."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Profile:
    """The profile likelihood of one parameter.

    Attributes
    ----------
    name : str
    values, loglik : arrays
        The best ln L with the parameter held at each value, or -inf where there is none.
    interval : (float, float)
        Where ln L is above `threshold`. An end that is never reached is the parameter's bound.
    threshold : float
    """

    name: str
    values: Array
    loglik: Array
    interval: tuple[float, float]
    threshold: float

    def __repr__(self) -> str:
        low, high = self.interval
        return f"<Profile of {self.name!r} at {self.values.size} values: {low:.6g} to {high:.6g}>"

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the profile with its threshold and interval, on one axes."""
        figure, (ax,) = axes_for(axes, 1)
        ax.plot(self.values, self.loglik, ".-", label="profile")
        ax.axhline(self.threshold, color="gray", linestyle="--", label="threshold")
        shown = np.clip(self.interval, self.values.min(), self.values.max())
        ax.axvspan(*shown, alpha=0.15, label="interval")
        ax.set(xlabel=literal(self.name), ylabel="ln L")
        ax.legend()
        return figure
