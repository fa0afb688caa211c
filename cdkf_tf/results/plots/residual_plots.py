"""The pictures that go with the diagnostics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.results.diagnostics.diagnostics import FEWEST, to_test
from cdkf_tf.results.diagnostics.residual_tests import Series
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GUIDE: dict[str, Any] = {"color": "gray", "linestyle": "--", "linewidth": 0.8}
_Z = 1.959964  # The normal quantile for 95 %.
_MOST_MARKED_RECORDS = 30
_FEWEST_FREQUENCIES = 32


def residuals(
    axes: Any, records: Sequence[Record], standardized: Array, effects: Array | None = None
) -> "Figure":
    """A row of four panels for each output. The dashed lines are 95 % limits."""
    first = records[0]
    values, owner = to_test(records, standardized, effects)
    figure, axes = axes_for(axes, len(first.y), 4)
    # Several records overlap in time, so they go end to end by sample.
    when = first.t if len(records) == 1 else np.arange(owner.size)
    for i, z in enumerate(values):
        over_time, *others = axes[4 * i : 4 * i + 4]
        over_time.plot(when, z, ".", markersize=3)
        over_time.set(
            title="Standardised innovations",
            xlabel=literal(first.t_name) if len(records) == 1 else "sample, record after record",
            ylabel=literal(first.y_names[i]),
        )
        for limit in (-_Z, _Z):
            over_time.axhline(limit, **_GUIDE)
        if len(records) <= _MOST_MARKED_RECORDS:
            for last in np.flatnonzero(np.diff(owner)):
                over_time.axvline(last + 0.5, color="0.8", linewidth=0.8, zorder=0)
        series = Series.of(z, owner)
        for ax, draw in zip(others, (_autocorrelation, _periodogram, _quantiles), strict=True):
            if series.z.size < FEWEST or not (draw is _quantiles or series.place.any()):
                ax.text(0.5, 0.5, "too few values", ha="center", transform=ax.transAxes)
            else:
                draw(ax, series)
    return figure


def _autocorrelation(ax: "Axes", series: Series) -> None:
    correlations, spreads = series.autocorrelation(series.default_lags())
    ax.bar(np.arange(1, correlations.size + 1), correlations, width=0.4)
    for limit in (-_Z, _Z):
        ax.stairs(limit * spreads, np.arange(spreads.size + 1) + 0.5, baseline=None, **_GUIDE)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(title="Autocorrelation", xlabel="lag (samples)")


def _periodogram(ax: "Axes", series: Series) -> None:
    """The sum of the records' own periodograms, so that no pair of values spans two records."""
    from scipy import stats

    pieces = np.split(series.z - series.z.mean(), np.flatnonzero(series.place == 0)[1:])
    length = max(map(len, pieces))
    if len(pieces) > 1:
        length = 2 * max(length, _FEWEST_FREQUENCIES)
    power = np.zeros((length - 1) // 2)
    for piece in pieces:
        power += np.abs(np.fft.rfft(piece, length)[1 : power.size + 1]) ** 2
    ends = np.arange(1, power.size + 1) / (2 * power.size)
    ax.plot(ends, np.cumsum(power) / (power.sum() or 1))
    limit = stats.kstwo.ppf(0.95, max((series.z.size - 1) // 2 - 1, 1))
    for shift in (-limit, limit):
        ax.plot([0, 0.5], [shift, 1 + shift], **_GUIDE)
    ax.set(title="Cumulated periodogram", xlabel="cycles per sample", ylim=(0, 1))


def _quantiles(ax: "Axes", series: Series) -> None:
    from scipy import special

    z = np.sort(series.z)
    ax.plot(special.ndtri((np.arange(z.size) + 0.5) / z.size), z, ".", markersize=3)
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set(title="Normal Q–Q", xlabel="normal quantile")
