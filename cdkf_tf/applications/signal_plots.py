"""The plot that the companion methods' results share: one signal to each axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.results.plots.plotting import axes_for
from cdkf_tf.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_signals(
    axes: Any,
    mean: Array,
    names: Sequence[str],
    *,
    cov: Array | None = None,
    outside: np.ndarray | None = None,
) -> "Figure":
    """Plot the rows of `mean`, with bands where `cov` is finite and marks where `outside` holds."""
    figure, panels = axes_for(axes, len(mean))
    k = np.arange(mean.shape[1])
    for i, (panel, row, name) in enumerate(zip(panels, mean, names, strict=True)):
        panel.plot(k, row)
        if outside is not None and outside.any():
            panel.plot(k[outside], row[outside], ".", color="C3", label="outside the training data")
        if cov is not None:
            band = 2 * np.sqrt(np.abs(cov[:, i, i]))
            shown = np.isfinite(band)
            band = np.where(shown, band, 0.0)
            panel.fill_between(k, row - band, row + band, shown, alpha=0.25, label="± 2 sd")
            # The prior's band would otherwise flatten all that follows it.
            typical = np.median(band)
            low, high = row.min() - typical, row.max() + typical
            if low < high:
                panel.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        panel.set_ylabel(name)
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend()
    panels[-1].set_xlabel("sample")
    return figure
