"""The picture of a fit: readings, predictions and inputs, for one record or several."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cdkf_tf.data.record import Record, signals_of
from cdkf_tf.engines.protocol import Engine
from cdkf_tf.inference.profile.intervals import normal_quantile
from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.results.plots.tracks import (
    Panel,
    legend_above,
    share_time,
    with_band,
    within_gaps,
)
from cdkf_tf.results.prediction import Prediction, predict_from
from cdkf_tf.results.source import Source
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning, UndefinedLikelihoodError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 4
_MOST_RECORDS = 48
# A spline is drawn through this many points, about one for each pixel.
_CURVE_POINTS = 1000
# Past this many samples, the search for a legend's best place is slow.
_LONG_RECORD = 5000
# In inches.
_WIDTH, _COLUMN_WIDTH, _OUTPUT_HEIGHT, _INPUT_HEIGHT, _LABELS_HEIGHT = 8.0, 3.8, 2.4, 0.9, 0.8
# The filter has settled when its variance is within this factor of the record's median.
_SETTLED = 2.0
# A prior is vague if its standard deviation is this many times the range of the readings.
_VAGUE = 3.0


class Shown(NamedTuple):
    """One record of a fit, with what its picture needs."""

    title: str
    record: Record
    """As it was fitted, without its outliers."""
    outliers: Array
    """m×N: the readings that were left out, and NaN elsewhere."""
    values: Array
    residuals: Array
    """The standardised innovations, m×N."""


def _choose(findings: Findings, record: Any) -> list[Shown]:
    """The records that `record` names."""
    several = isinstance(record, list | tuple | range) or np.ndim(record) == 1
    positions = [findings.position(one) for one in (record if several else [record])]
    if not positions:
        raise ValueError("record is empty: give at least one position or name")
    outliers, count = findings.outliers, len(findings.records)
    ends = np.cumsum([one.t.size for one in findings.fitted])
    residuals = np.hsplit(findings.review.standardized, ends[:-1])
    return [
        Shown(
            findings.title(i) + (f" ({count} in all)" if count > 1 and not several else ""),
            findings.fitted[i],
            np.where(outliers[i], findings.records[i].y, np.nan),
            findings.problem.values_of(findings.estimate.x, i),
            residuals[i],
        )
        for i in positions
    ]


def plot_fit(
    axes: Any, findings: Findings, record: Any, level: float, dates: bool | None
) -> "Figure":
    """A column of axes for each record: its outputs, and if there is room inputs and residuals."""
    engine, shown = findings.problem.engine, _choose(findings, record)
    if axes is None:
        figure, columns = _new_axes(engine.m, engine.r, len(shown))
    else:
        figure, columns = _given_axes(axes, engine.m, engine.r, len(shown))
    for column, one in zip(columns, shown, strict=True):
        downward = (
            column if axes is not None else [column[i] for i in _downward(engine.m, engine.r)]
        )
        if axes is None:
            share_time(downward)
        _draw(column, downward[-1], engine, one, level, axes is None if dates is None else dates)
    if axes is not None:
        quick = shown[0].record.t.size < _LONG_RECORD
        columns[0][0].legend(loc="best" if quick else "upper right", fontsize="small")
    elif len(shown) == 1:
        legend_above(columns[0][0])
    else:
        entries: dict[str, Any] = {}
        for column in columns:
            handles, labels = column[0].get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        above: dict[str, Any] = {"loc": "outside upper right", "ncols": 4, "frameon": False}
        figure.legend(list(entries.values()), list(entries), **above)
    return figure


def _downward(m: int, r: int) -> list[int]:
    """The positions in a column from the top down, with each output's residuals just under it."""
    return [i + shift for i in range(m) for shift in (0, m + r)] + list(range(m, m + r))


def _new_axes(m: int, r: int, records: int) -> tuple["Figure", list[list["Axes"]]]:
    from matplotlib import pyplot

    if records > _MOST_RECORDS:
        raise ValueError(
            f"{records} records are too many for one figure: choose at most {_MOST_RECORDS}"
        )
    bands = math.ceil(records / _MOST_COLUMNS)
    across = math.ceil(records / bands)
    output = _OUTPUT_HEIGHT / (1 if bands == 1 else 1.5)
    heights = [output, _INPUT_HEIGHT] * m + [_INPUT_HEIGHT] * r
    size = (max(_WIDTH, _COLUMN_WIDTH * across), bands * (sum(heights) + _LABELS_HEIGHT))
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(bands * len(heights), across, height_ratios=heights * bands)
    columns: list[list[Axes]] = [[] for _ in range(records)]
    # The residuals come last in `figure.axes`, so that the others' places do not depend on them.
    for rows in np.split(np.argsort(_downward(m, r)), [m + r]):
        for position, column in enumerate(columns):
            band, place = divmod(position, across)
            column += [figure.add_subplot(grid[band * len(heights) + row, place]) for row in rows]
    return figure, columns


def _given_axes(axes: Any, m: int, r: int, records: int) -> tuple["Figure", list[list["Axes"]]]:
    figure, flat = axes_for(axes, np.size(axes))
    if len(flat) not in (m * records, (m + r) * records, (2 * m + r) * records):
        with_inputs = f", or {(m + r) * records} to show the inputs too" if r else ""
        raise ValueError(
            f"this plot needs {m * records} axes{with_inputs}, or {(2 * m + r) * records} to show "
            f"the residuals as well, but got {len(flat)}"
        )
    return figure, [flat[position::records] for position in range(records)]


def _draw(
    column: Sequence["Axes"],
    bottom: "Axes",
    engine: Engine,
    shown: Shown,
    level: float,
    dates: bool,
) -> None:
    record, source = shown.record, Source.of(shown.record)
    one_step = predict_from(engine, record, shown.values, 1, 0)
    free = _free_run(engine, shown, _free_run_start(one_step))
    panels = [Panel(ax, source, dates) for ax in column]
    for i, panel in enumerate(panels[: engine.m]):
        panel.readings(source, i)
        near = one_step._tracks[i]
        # Where the readings stop for long, the filter's prediction is no longer one step ahead.
        near = near._replace(mean=np.where(within_gaps(record.t, record.y[i]), np.nan, near.mean))
        panel.estimate(record.t, near, level, with_band("one-step prediction", level), "C0")
        if free is None:
            panel.ax.plot([], [], color="C1", label="free run: it blows up")
        else:
            far = free._tracks[i]
            panel.estimate(free.t, far, level, with_band("free run", level), "C1", may_stray=True)
        if np.isfinite(shown.outliers).any():
            panel.points(
                record.t, shown.outliers[i], "x", color="C3", markersize=5, label="outlier"
            )
    signals = signals_of(record)
    if signals.slopes is not None:
        signals, _ = signals.including(np.linspace(record.t[0], record.t[-1], _CURVE_POINTS))
    for panel, u, hold in zip(
        panels[engine.m : engine.m + engine.r], signals.u, signals.hold, strict=False
    ):
        panel.input(signals.t, u, hold if signals.function is None else "foh")
    for panel, residuals in zip(panels[engine.m + engine.r :], shown.residuals, strict=False):
        panel.residuals(record.t, residuals, normal_quantile(level))
    names = record.y_names + record.u_names + ("residual / sd",) * engine.m
    for panel, name in zip(panels, names, strict=False):
        panel.finish(name, bottom=panel.ax is bottom)
    if shown.title:
        column[0].set_title(literal(shown.title), fontsize="medium", loc="left")


def _free_run(engine: Engine, shown: Shown, first: int) -> Prediction | None:
    """The free run, or None if it overflows, as that of an unstable plant may."""
    try:
        with warnings.catch_warnings():
            # A picture needs few digits.
            warnings.simplefilter("ignore", PrecisionWarning)
            return predict_from(engine, shown.record, shown.values, None, first)
    except UndefinedLikelihoodError:
        return None


def _free_run_start(one_step: Prediction) -> int:
    """The first sample, or after a vague start the one at which the filter has settled."""
    variances = np.einsum("kii->ik", one_step.y_cov)
    if one_step._origin is not None and one_step._origin.predictives:
        # Such readings' variances follow their level, and tell nothing of the start.
        return int(np.argmin(one_step._origin.predictives[0].vague.any(0)))
    low, high = np.fmin.reduce(one_step.y, axis=1), np.fmax.reduce(one_step.y, axis=1)
    if (
        np.isfinite(variances).all()
        and not (np.sqrt(variances[:, 0]) > _VAGUE * (high - low)).any()
    ):
        return 0
    usual = np.median(variances, axis=1, keepdims=True)
    settled = (np.isfinite(variances) & (variances <= _SETTLED * usual)).all(0)
    return int(np.argmax(settled))
