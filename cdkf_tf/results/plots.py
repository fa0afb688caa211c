"""The pictures of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from cdkf_tf.data.record import Record
from cdkf_tf.results.plotting import axes_for, literal
from cdkf_tf.results.states import Filtered

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def prediction(axes: Any, record: Record, filtered: Filtered, level: float) -> "Figure":
    """The data, the one-step prediction and its band."""
    figure, axes = axes_for(axes, len(record.y))
    for i, ax in enumerate(axes):
        reach = stats.norm.ppf((1 + level) / 2) * np.sqrt(filtered.innovation_cov[:, i, i])
        mean = np.where(np.isfinite(reach), filtered.predictions[i], np.nan)
        ax.plot(record.t, record.y[i], "k.", markersize=3, label="data")
        ax.plot(record.t, mean, color="C0", linewidth=1, label="one-step prediction")
        band = f"{100 * level:g} % band"
        ax.fill_between(
            record.t, mean - reach, mean + reach, color="C0", alpha=0.25, lw=0, label=band
        )
        # A vague start has a band so wide that it would flatten everything else.
        shown = reach <= 5 * np.median(reach)
        extent = np.concatenate([record.y[i], (mean - reach)[shown], (mean + reach)[shown]])
        if np.isfinite(extent).any() and (low := np.nanmin(extent)) < (high := np.nanmax(extent)):
            ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        ax.set_ylabel(literal(record.y_names[i]))
    axes[0].legend(loc="best" if record.t.size < 5000 else "upper right", fontsize="small")
    axes[-1].set_xlabel(literal(record.t_name))
    return figure
