"""The visual predictive check: the readings' quantiles over time, beside those of simulations."""

import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.results.plots.tracks import legend_above
from cdkf_tf.results.source import Source
from cdkf_tf.support.arrays import Array, Seed, as_count, as_generator, as_level, as_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By default a bin has this many readings or more, so that one lies beyond each outer quantile.
_LEAST_READINGS, _MOST_BINS = 12, 12
# With fewer simulations, the ends of a band are just the extremes.
_FEWEST_SIMULATIONS = 20
# By default all the records share so many simulations, but each gets between these numbers. With
# the fewest, a band is off by about a twenty-fifth of its width.
_SIMULATIONS, _USUAL = 3000, (40, 200)
# The records are independent, so any simulation of each makes a trial. A band is from so many.
_TRIALS = 1000


class Check(NamedTuple):
    """What is asked for."""

    quantiles: Array
    bins: int | Array | None
    simulations: int | None
    level: float
    random: np.random.Generator

    @classmethod
    def of(cls, quantiles: Any, bins: Any, simulations: Any, level: Any, seed: Seed) -> "Check":
        """From a user's arguments."""
        shares = np.unique(as_real(quantiles, "quantiles"))
        if not shares.size or shares[0] <= 0 or shares[-1] >= 1:
            raise ValueError(f"quantiles is {quantiles!r}, but each must lie between 0 and 1")
        if isinstance(bins, numbers.Number):
            bins = as_count(bins, "bins")
        elif bins is not None:
            bins = as_real(bins, "bins")
            if bins.ndim != 1 or bins.size < 2 or (np.diff(bins) <= 0).any():
                raise ValueError("bins must be a number, or at least two edges that increase")
        if simulations is not None:
            simulations = as_count(simulations, "simulations", _FEWEST_SIMULATIONS)
        return cls(shares, bins, simulations, as_level(level), as_generator(seed))


def plot(axes: Any, findings: Findings, check: Check) -> "Figure":
    """One axes for each output."""
    problem, x = findings.problem, findings.estimate.x
    batch, first = problem.batch, findings.fitted[0]
    figure, flat = axes_for(axes, batch.m)
    count = check.simulations or int(np.clip(_SIMULATIONS // len(batch.records), *_USUAL))
    runs = np.empty((count, *batch.y.shape))
    table = np.broadcast_to(
        problem.layout.values(x), (len(batch.records), problem.layout.parameters.values.size)
    )
    for part, values, start in zip(batch.parts, table, batch.starts, strict=True):
        for run in runs:
            run[:, start : start + part.t.size] = problem.engine.simulate(
                part, values, check.random
            )[1]
    ages = batch.t - np.repeat(batch.t[batch.starts], batch.sizes)
    owners = np.arange(len(batch.records)).repeat(batch.sizes)
    trials = check.random.integers(count, size=(_TRIALS, len(batch.records)))
    for i, (ax, name) in enumerate(zip(flat, first.y_names, strict=True)):
        read = ~np.isnan(batch.y[i])
        if read.any():
            y, side = batch.y[i, read], batch.side[i, read]
            # A limit hides what lies past it, so the simulations must not show that either.
            limits = y[side < 0].max(initial=-np.inf), y[side > 0].min(initial=np.inf)
            simulated = runs[trials[:, owners[read]], i, np.flatnonzero(read)]
            _draw(ax, ages[read], np.clip(y, *limits), np.clip(simulated, *limits), check)
        ax.set_ylabel(literal(name))
    since = " since the start" if batch.t[batch.starts].any() else ""
    flat[-1].set_xlabel(literal(Source.of(first).t_name) + since)
    if axes is None:
        legend_above(flat[0])
    else:
        flat[0].legend(fontsize="small")
    return figure


def _bins(t: Array, bins: int | Array | None) -> list[np.ndarray]:
    """The readings in each bin that has any. Readings at one time stay together."""
    if isinstance(bins, np.ndarray):
        which = np.where(t == bins[-1], bins.size - 1, np.searchsorted(bins, t, "right"))
        kept = [k for k in np.unique(which) if 0 < k < bins.size]
        if not kept:
            raise ValueError(f"no reading lies within bins: they span {t.min():g} to {t.max():g}")
        return [which == k for k in kept]
    count = bins or int(np.clip(t.size // _LEAST_READINGS, 1, _MOST_BINS))
    which = np.searchsorted(np.sort(t), t) * count // t.size
    return [which == k for k in np.unique(which)]


def _draw(ax: "Axes", t: Array, y: Array, runs: Array, check: Check) -> None:
    bins, tails = _bins(t, check.bins), [(1 - check.level) / 2, (1 + check.level) / 2]
    middles = [np.median(t[one]) for one in bins]
    seen = np.array([np.quantile(y[one], check.quantiles) for one in bins]).T
    simulated = np.stack([np.quantile(runs[:, one], check.quantiles, 1) for one in bins], -1)
    low, high = np.quantile(simulated, tails, 1)
    ax.plot(t, y, ".", color="0.55", markersize=3, label="readings")
    shares = ", ".join(f"{100 * share:g}" for share in check.quantiles)
    for k, share in enumerate(check.quantiles):
        color, style = ("C1", "-") if share == 0.5 else ("C0", "--")
        band = f"{100 * check.level:g} % of simulations" * (k == 0)
        ax.fill_between(middles, low[k], high[k], color=color, alpha=0.3, linewidth=0, label=band)
        if len(bins) == 1:
            ax.vlines(middles, low[k], high[k], color=color, alpha=0.3, linewidth=12)
        label = f"the readings' {shares} % quantiles" * (k == 0)
        ax.plot(middles, seen[k], style, color="k", linewidth=1, marker="_", label=label)
