"""The pictures that go with the diagnostics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from cdkf_tf.data.record import Record
from cdkf_tf.results.diagnostics import FEWEST, autocorrelation, default_lags
from cdkf_tf.results.plotting import axes_for, literal
from cdkf_tf.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GUIDE: dict[str, Any] = {"color": "gray", "linestyle": "--", "linewidth": 0.8}
_Z = stats.norm.ppf(0.975)


def residuals(axes: Any, records: Sequence[Record], standardized: Array) -> "Figure":
    """A row of four panels for each output. The dashed lines are 95 % limits."""
    first = records[0]
    figure, axes = axes_for(axes, len(first.y), 4)
    # Several records overlap in time, so they go end to end by sample.
    when = first.t if len(records) == 1 else np.arange(standardized.shape[1])
    for i, z in enumerate(standardized):
        series, *others = axes[4 * i : 4 * i + 4]
        series.plot(when, z, ".", markersize=3)
        series.set(
            title="Standardised innovations",
            xlabel=literal(first.t_name) if len(records) == 1 else "sample",
            ylabel=literal(first.y_names[i]),
        )
        for limit in (-_Z, _Z):
            series.axhline(limit, **_GUIDE)
        z = z[np.isfinite(z)]
        for ax, draw in zip(others, (_autocorrelation, _periodogram, _quantiles), strict=True):
            if z.size < FEWEST:
                ax.text(0.5, 0.5, "too few values", ha="center", transform=ax.transAxes)
            else:
                draw(ax, z)
    return figure


def _autocorrelation(ax: "Axes", z: Array) -> None:
    lags = default_lags(z.size)
    ax.bar(np.arange(1, lags + 1), autocorrelation(z, lags), width=0.4)
    for limit in (-_Z, _Z):
        ax.axhline(limit / np.sqrt(z.size), **_GUIDE)
    ax.locator_params(axis="x", integer=True)
    ax.set(title="Autocorrelation", xlabel="lag (samples)")


def _periodogram(ax: "Axes", z: Array) -> None:
    power = np.abs(np.fft.rfft(z)[1 : (z.size + 1) // 2]) ** 2
    ax.plot(np.arange(1, power.size + 1) / z.size, np.cumsum(power) / (power.sum() or 1))
    limit = stats.kstwo.ppf(0.95, power.size - 1)
    for shift in (-limit, limit):
        ax.plot([0, 0.5], [shift, 1 + shift], **_GUIDE)
    ax.set(title="Cumulated periodogram", xlabel="cycles per sample", ylim=(0, 1))


def _quantiles(ax: "Axes", z: Array) -> None:
    ax.plot(stats.norm.ppf((np.arange(z.size) + 0.5) / z.size), np.sort(z), ".", markersize=3)
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set(title="Normal Q–Q", xlabel="normal quantile")
