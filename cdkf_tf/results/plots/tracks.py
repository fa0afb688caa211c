"""Draw signals over time: lines and bands that stop at gaps, against numbers or dates."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cdkf_tf.engines.readings.predictive import quantile
from cdkf_tf.inference.profile.intervals import normal_quantile
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.results.source import Source
from cdkf_tf.support.arrays import Array, as_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A gap is an interval this many times as long as the median of those around it.
_GAP = 4.0
_NEIGHBOURS = 11
# A band this many times as wide as usual, as after a vague start, may run off the axes. It may not
# if it reaches no further than its line travels, as after a dose.
_WIDE = 5.0
_MARGIN = 0.05
# How many times the readings' range a free run may widen the axes, to each side.
_STRAY = 1.0
# From this many readings on, smaller dots leave the lines in view.
_DENSE = 300


class Track(NamedTuple):
    """One signal's estimate at T times."""

    name: str
    mean: Array
    sd: Array | None = None
    quantile: Callable[[float, Array, Array], Array] | None = None
    """Of a share, the mean and the sd, unless the signal is normal."""

    def band(self, level: float) -> tuple[Array, Array]:
        """The ends of the band that leaves equal shares on both sides."""
        sd = np.zeros(self.mean.size) if self.sd is None else self.sd
        if self.quantile is None:
            return self.mean - normal_quantile(level) * sd, self.mean + normal_quantile(level) * sd
        low, high = (self.quantile((1 + sign * level) / 2, self.mean, sd) for sign in (-1, 1))
        return low, high


def output_tracks(source: Source, mean: Array, cov: Array) -> list[Track]:
    """A track for each reading, with the band that suits it."""
    tracks = tracks_of(source.y_names, mean, cov)
    if not source.predictives:
        return tracks
    return [
        track._replace(quantile=functools.partial(quantile, source.predictives, j))
        for j, track in enumerate(tracks)
    ]


def bands_of(tracks: Sequence[Track], level: float) -> tuple[Array, Array]:
    """The lower ends and the upper, with a row for each track."""
    low, high = zip(*(track.band(as_level(level)) for track in tracks), strict=True)
    return np.array(low), np.array(high)


def tracks_of(names: Sequence[str], mean: Array, cov: Array | None) -> list[Track]:
    """A track for each row of `mean`."""
    if cov is None:
        return [Track(name, row) for name, row in zip(names, mean, strict=True)]
    sds = np.sqrt(np.maximum(np.einsum("kii->ik", cov), 0))
    return [Track(*parts) for parts in zip(names, mean, sds, strict=True)]


def gaps(t: Array) -> np.ndarray:
    """The positions of the samples that follow a gap."""
    from scipy import ndimage

    lengths = np.diff(t)
    moving = np.flatnonzero(lengths > 0)
    if not moving.size:
        return moving
    usual = ndimage.median_filter(lengths[moving], min(_NEIGHBOURS, moving.size), mode="mirror")
    return moving[lengths[moving] > _GAP * usual] + 1


def within_gaps(t: Array, y: Array) -> np.ndarray:
    """Which samples lie in a gap between one output's readings."""
    read, inside = np.flatnonzero(np.isfinite(y)), np.zeros(t.size, bool)
    for after in gaps(t[read]):
        inside[read[after - 1] + 1 : read[after]] = True
    return inside


class Panel:
    """One axes with a record's time along it."""

    def __init__(self, ax: "Axes", source: Source, dates: bool = True) -> None:
        self.ax, self._source = ax, source
        self._dated = dates and source.has_dates
        self._extent: list[Array] = []

    def _x(self, t: Array) -> np.ndarray:
        if not self._dated:
            return t
        dates = self._source.index(t)
        return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()

    def points(self, t: Array, y: Array, style: str = "k.", **options: Any) -> None:
        """Draw readings."""
        size = 3 if t.size < _DENSE else 1.5
        self.ax.plot(self._x(t), y, style, **{"markersize": size, "label": "data", **options})
        self._extent.append(y)

    def residuals(self, t: Array, z: Array, limit: float) -> None:
        """Draw standardised residuals, between the lines at ± `limit`."""
        self.points(t, z, ".", color="C0", label="residual")
        for height in (-limit, limit):
            self.ax.axhline(height, color="gray", linestyle="--", linewidth=0.8)
        self._extent.append(np.array([-limit, limit]))

    def readings(self, source: Source, i: int, shown: Any = slice(None)) -> None:
        """Draw one output's readings. A triangle at a limit points to where the reading was."""
        t, y = source.t[shown], source.y[i, shown]
        side = np.zeros(t.size) if source.side is None else source.side[i, shown] * ~np.isnan(y)
        self.points(t, np.where(side == 0, y, np.nan))
        for sign, style, label in ((-1, "kv", "below"), (1, "k^", "above")):
            if (own := side == sign).any():
                self.points(t[own], y[own], style, markersize=3, fillstyle="none", label=label)

    def estimate(
        self, t: Array, track: Track, level: float, label: str, color: str, may_stray: bool = False
    ) -> None:
        """Draw a line with its band. A sample with a gap on both sides gets an error bar.

        A line that `may_stray` leaves the axes rather than flatten what was drawn before it.
        """
        order = np.argsort(t, kind="stable")
        t, ends = t[order], np.array(track.band(level))[:, order]
        ends[:, ~np.isfinite(ends + track.mean[order]).all(0)] = np.nan
        mean = np.where(np.isnan(ends[0]), np.nan, track.mean[order])
        breaks = gaps(t)
        x = self._x(np.insert(t, breaks, t[breaks - 1]))
        mean, (low, high) = np.insert(mean, breaks, np.nan), np.insert(ends, breaks, np.nan, 1)
        self.ax.plot(x, mean, color=color, linewidth=1, label=label)
        drawn = np.pad(np.isfinite(mean), 1)
        if not drawn.any():
            return
        if track.sd is not None:
            self.ax.fill_between(x, low, high, color=color, alpha=0.22, lw=0)
        alone = drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]
        if alone.any():
            reach = np.maximum([mean - low, high - mean], 0)[:, alone]
            self.ax.errorbar(x[alone], mean[alone], reach, fmt="_", color=color, lw=1)
        widths, travel = high - low, np.ptp(mean[drawn[1:-1]])
        usual = widths <= max(_WIDE * np.median(widths[drawn[1:-1]]), 2 * travel)
        if track.quantile is not None:  # A count's band is as much wider as its mean is higher.
            usual = drawn[1:-1] & (usual | (high <= 2 * self._values().max(initial=0)))
        extent, before = np.append(low[usual], high[usual]), self._values()
        if may_stray and before.size:
            room = _STRAY * np.ptp(before)
            extent = np.clip(extent, before.min() - room, before.max() + room)
        self._extent.append(extent)

    def _values(self) -> Array:
        values = np.concatenate([np.zeros(0), *self._extent])
        return values[np.isfinite(values)]

    def input(self, t: Array, u: Array, hold: str) -> None:
        """Draw an input as the model takes it: held, linear, or as impulses."""
        if hold == "impulse":
            given = u != 0
            self.ax.vlines(self._x(t[given]), 0, u[given], color="C2")
            self.ax.plot(self._x(t[given]), u[given], "^", color="C2", markersize=4)
            self.ax.plot(self._x(t[[0, -1]]), [0, 0], color="C2", linewidth=0.5)
        else:
            style = "steps-post" if hold == "zoh" else "default"
            self.ax.plot(self._x(t), u, color="C2", linewidth=1, drawstyle=style)

    def finish(self, name: str, *, bottom: bool) -> None:
        """Set the limits and the labels."""
        values = self._values()
        if values.size and np.ptp(values) > 0:
            margin = _MARGIN * np.ptp(values)
            self.ax.set_ylim(values.min() - margin, values.max() + margin)
        self.ax.set_ylabel(literal(name))
        if self._dated:
            from matplotlib import dates

            zone = self._source.index(np.zeros(1)).tz
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
            self.ax.xaxis.set_major_locator(locator)
            self.ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        if bottom:
            source = self._source
            self.ax.set_xlabel(literal(source.date_name if self._dated else source.t_name))


def share_time(axes: Sequence["Axes"]) -> None:
    """Give a column of our own axes one time axis, labelled at the bottom. Draw afterwards."""
    for ax in axes[:-1]:
        ax.sharex(axes[-1])
        ax.tick_params(labelbottom=False)
        ax.xaxis.get_offset_text().set_visible(False)


def legend_above(ax: "Axes") -> None:
    """Put the legend in one row above the axes, where it hides nothing."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        fontsize="small",
        frameon=False,
        borderaxespad=0,
    )


def with_band(label: str, level: float) -> str:
    """The legend's entry for a line and its band."""
    return f"{label}, {100 * level:g} % band"


def plot_tracks(
    axes: Any,
    source: Source,
    t: Array,
    outputs: Sequence[Track],
    states: Sequence[Track],
    labels: tuple[str, str],
    level: float,
) -> "Figure":
    """Draw the outputs with their readings, and then the states, one to each axes.

    `labels` are the legend's entries for the two kinds. Given just enough axes for the outputs, it
    leaves out the states.
    """
    if axes is not None and np.size(axes) == len(outputs):
        states = ()
    tracks = [*outputs, *states]
    figure, panels = axes_for(axes, len(tracks))
    if axes is None:
        share_time(panels)
    shown = source.readings_near(t)
    for i, (ax, track) in enumerate(zip(panels, tracks, strict=True)):
        panel, is_output = Panel(ax, source), i < len(outputs)
        if is_output and shown.any():
            panel.readings(source, i, shown)
        label, color = (labels[0], "C0") if is_output else (labels[1], "C4")
        panel.estimate(
            t, track, level, label if track.sd is None else with_band(label, level), color
        )
        panel.finish(track.name, bottom=ax is panels[-1])
        if i in (0, len(outputs)):
            legend_above(ax)
    if source.name is not None:
        panels[0].set_title(literal(source.name), loc="left", fontsize="medium")
    return figure
