"""Draw a posterior: each parameter's distribution beside its chains."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.parameters.declared import split_name
from cdkf_tf.parameters.priors import Prior
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.results.posterior.sample import Sampled
from cdkf_tf.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 12
_BINS = 40
# The histogram leaves out this share at each end, so that a long tail does not squeeze it.
_TAIL = 0.002
_ROW_HEIGHT = 1.25


def plot(axes: Any, sample: Sampled, names: str | Sequence[str] | None) -> "Figure":
    """Two axes for each parameter."""
    chosen = _chosen(sample, names)
    figure, panels = axes_for(axes, len(chosen), 2)
    if axes is None:
        figure.set_figheight(1 + _ROW_HEIGHT * len(chosen))
    for i, left, right in zip(chosen, panels[::2], panels[1::2], strict=True):
        draws = sample.x[..., i]
        _histogram(left, draws, _prior_of(sample, i))
        left.set_ylabel(literal(sample.naming.free[i]))
        _trace(right, draws, sample.statistics["diverging"])
    panels[-1].set_xlabel("draw")
    for top, column in ((panels[0], panels[::2]), (panels[1], panels[1::2])):
        entries: dict[str, Any] = {}
        for ax in column:
            handles, labels = ax.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        if entries:
            top.legend(
                list(entries.values()),
                list(entries),
                loc="lower right",
                bbox_to_anchor=(1, 1),
                ncols=2,
                fontsize="small",
                frameon=False,
                borderaxespad=0,
            )
    return figure


def _chosen(sample: Sampled, names: str | Sequence[str] | None) -> list[int]:
    """By default the first parameters, with the per-record ones last."""
    naming = sample.naming
    if names is None:
        order = np.argsort([name not in naming.declared for name in naming.free], kind="stable")
        return order[:_MOST_ROWS].tolist()
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        naming.require_known(name)
        found = [i for i, one in enumerate(naming.free) if name in (one, split_name(one)[0])]
        if not found:
            raise ValueError(f"the parameter {name!r} is fixed, so it has no draws")
        chosen += found
    if not chosen:
        raise ValueError("names is empty: name a parameter, or leave it out")
    return chosen


def _prior_of(sample: Sampled, i: int) -> Prior | None:
    if sample.source is None:
        return None
    _, problem = sample.source
    return problem.engine.parameters.priors[problem.layout.source[i]]


def _histogram(ax: "Axes", draws: Array, prior: Prior | None) -> None:
    counts, edges = np.histogram(draws, _BINS, tuple(np.quantile(draws, [_TAIL, 1 - _TAIL])))
    density = counts / (draws.size * np.diff(edges))
    ax.stairs(density, edges, fill=True, color="C0", alpha=0.6, label="posterior")
    if prior is not None:
        middles = (edges[:-1] + edges[1:]) / 2
        heights = np.exp([value for value, _ in prior.terms(middles.tolist())])
        ax.plot(middles, heights, "k--", linewidth=1, label="prior")
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=5)


def _trace(ax: "Axes", draws: Array, diverging: np.ndarray) -> None:
    ax.plot(draws.T, linewidth=0.4, alpha=0.7)
    if diverging.any():
        _, where = np.nonzero(diverging)
        ax.plot(where, draws[diverging], "kx", markersize=4, label="divergence")
