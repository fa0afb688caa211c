"""Each record's own fit in a small panel, beside that of a typical record."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.record import signals_of
from cdkf_tf.likelihood.effects.engine import typical
from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.results.plots.tracks import Panel, output_tracks, with_band
from cdkf_tf.results.source import Source
from cdkf_tf.support.arrays import as_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL_RECORDS, _MOST_RECORDS, _MOST_COLUMNS = 24, 120, 6
# In inches.
_PANEL, _LABELS = (2.2, 1.7), 0.8
# About one for every second pixel.
_CURVE_POINTS = 120


def plot(axes: Any, findings: Findings, record: Any, output: Any, level: float) -> "Figure":
    """One axes for each record."""
    from matplotlib import pyplot

    names, count = findings.fitted[0].y_names, len(findings.records)
    row = names.index(output) if output in names else output
    if isinstance(row, str) or as_count(row, "output", 0) >= len(names):
        raise ValueError(f"output is {output!r}, but the outputs are {', '.join(names)}")
    if record is None:
        record = range(min(count, _USUAL_RECORDS))
    several = isinstance(record, list | tuple | range) or np.ndim(record) == 1
    positions = [findings.position(one) for one in (record if several else [record])]
    if not 0 < len(positions) <= _MOST_RECORDS:
        raise ValueError(f"record names {len(positions)} records: choose 1 to {_MOST_RECORDS}")
    if axes is None:
        across = min(math.ceil(math.sqrt(len(positions))), _MOST_COLUMNS)
        down = math.ceil(len(positions) / across)
        size = (max(across * _PANEL[0], 3 * _PANEL[0]) + _LABELS, down * _PANEL[1] + _LABELS)
        figure, grid = pyplot.subplots(
            down, across, figsize=size, sharey=True, squeeze=False, layout="constrained"
        )
        flat = list(grid.ravel())
        for spare in flat[len(positions) :]:
            spare.remove()
    else:
        figure, flat = axes_for(axes, len(positions))
    for ax, position in zip(flat, positions, strict=False):
        _draw(ax, findings, position, row, level)
    if axes is None:
        above: dict[str, Any] = {"loc": "outside upper right", "ncols": 3, "frameon": False}
        figure.legend(*flat[0].get_legend_handles_labels(), **above)
        figure.supxlabel(literal(Source.of(findings.fitted[0]).t_name), fontsize="medium")
        figure.supylabel(literal(names[row]), fontsize="medium")
    else:
        flat[0].legend(fontsize="small")
    return figure


def _draw(ax: "Axes", findings: Findings, position: int, row: int, level: float) -> None:
    engine, record = findings.problem.engine, findings.fitted[position]
    values = findings.problem.values_of(findings.estimate.x, position)
    signals, _ = signals_of(record).including(np.linspace(record.t[0], record.t[-1], _CURVE_POINTS))
    moments = engine.smooth(Batch([signals]), values)
    source = Source.of(record).foreseeing(moments)
    own = output_tracks(source, moments.y_mean, moments.y_cov)[row]
    unread = replace(signals, y=np.full(signals.y.shape, np.nan))
    usual = engine.filter(Batch([unread]), typical(values)).moments
    known = np.isfinite(usual.y_cov[:, row, row])
    low, high = (np.where(np.isfinite(end), end, np.nan) for end in own.band(level))
    Panel(ax, source, False).readings(source, row)
    ax.plot(signals.t, own.mean, "C0", linewidth=1.2, label=with_band("its own fit", level))
    ax.fill_between(signals.t, low, high, alpha=0.2, linewidth=0)
    curve = np.where(known, usual.y_mean[row], np.nan)
    ax.plot(signals.t, curve, "C1--", linewidth=1.2, label="a typical record")
    ax.set_title(literal(findings.title(position)), fontsize="small", loc="left", pad=2)
