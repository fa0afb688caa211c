"""Predictions of a record's readings, and how well they score."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.record import Record, batch_of, signals_of, times_in
from cdkf_tf.engines.protocol import Engine, Moments
from cdkf_tf.engines.readings.engine import is_matched
from cdkf_tf.results.plots.tracks import Track, bands_of, output_tracks, plot_tracks
from cdkf_tf.results.source import Source, Sourced
from cdkf_tf.results.states import columns_of, suffixed
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.support.arrays import Array, as_count, as_level

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SCORED_LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Reported, Sourced):
    """Predictions of T samples of a record, beside its readings.

    The scores leave out missing readings, and those whose prediction has an infinite variance, as
    just after a diffuse start. An output with nothing to score gets NaN. A reading past a limit is
    left out of `rmse`, and is within the band if that reaches past the limit.

    Attributes
    ----------
    t : array, shape (T,)
    y_mean, y_cov : arrays, shapes (m, T) and (T, m, m)
        Of the reading, so `y_cov` includes the sensor noise and the record's `y_sd`.
    y : array, shape (m, T)
        The readings.
    steps : int or None
        How many samples ahead each prediction was made. None is a free run.
    rmse, coverage : arrays, shape (m,)
        The root mean square error, and the share of readings within the 95 % band.
    """

    t: Array
    y_mean: Array
    y_cov: Array
    y: Array
    steps: int | None

    @property
    def rmse(self) -> Array:
        """Each output's root mean square error."""
        return np.sqrt(self._average(np.square(self._errors), self._scored & (self._side == 0)))

    @property
    def coverage(self) -> Array:
        """For each output, the share of its readings that lie within the 95 % band."""
        low, high = self.band(_SCORED_LEVEL)
        y, side = self.y + (self._errors - (self.y - self.y_mean)), self._side
        return self._average(((low <= y) | (side > 0)) & ((y <= high) | (side < 0)), self._scored)

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and the upper ends, each m×T, between which that share of readings falls."""
        return bands_of(self._tracks, level)

    @property
    def _errors(self) -> Array:
        return self._source_for(len(self.y)).errors(self.y, self.y_mean)

    @property
    def _side(self) -> Array:
        side = self._source_for(len(self.y)).side
        return np.zeros(self.y.shape) if side is None else side[:, -self.t.size :]

    @property
    def _tracks(self) -> list[Track]:
        return output_tracks(self._source_for(len(self.y)), self.y_mean, self.y_cov)

    @property
    def _scored(self) -> np.ndarray:
        return np.isfinite(self.y) & self._is_proper

    @property
    def _is_proper(self) -> np.ndarray:
        """Where a prediction is a distribution, as it is not just after a diffuse start."""
        parts = self._source_for(len(self.y)).predictives
        return ~parts[0].vague if parts else np.isfinite(np.einsum("kii->ik", self.y_cov))

    @property
    def _label(self) -> str:
        return "free run" if self.steps is None else f"{self.steps}-step prediction"

    def _average(self, values: np.ndarray, scored: np.ndarray) -> Array:
        counts = scored.sum(1)
        return np.where(scored, values, 0).sum(1) / np.where(counts, counts, np.nan)

    def summary(self) -> Report:
        """The scores, as text that a notebook shows as a table."""
        rows = [["output", "readings", "RMSE", "within the 95 % band"]]
        for track, count, rmse, coverage in zip(
            self._tracks, self._scored.sum(1), self.rmse, self.coverage, strict=True
        ):
            scores = [f"{rmse:.4g}", f"{100 * coverage:.1f} %"] if count else ["", ""]
            rows.append([track.name, str(count), *scores])
        return report([f"{self._label.capitalize()} of {self.t.size} samples", rows])

    def to_frame(self) -> "pd.DataFrame":
        """A data frame by time or date. An output y has the columns `y`, `y_sd`, `y_observed`."""
        source = self._source_for(len(self.y))
        observed = suffixed(source.y_names, "observed", self.y)
        return source.frame(self.t, [*columns_of(self._tracks), *observed])

    def plot(self, axes: Any = None, *, level: float = 0.95) -> "Figure":
        """Draw the readings, the predictions and their band, on one axes for each output."""
        source = replace(self._source_for(len(self.y)), t=self.t, y=self.y, side=self._side)
        labels = (self._label, "")
        return plot_tracks(axes, source, self.t, self._tracks, (), labels, as_level(level))


def predict(engine: Engine, record: Record, values: Array, steps: Any, start: Any) -> Prediction:
    """Predict a record from the time or date `start` on, given every parameter's value."""
    steps = None if steps is None else as_count(steps, "steps")
    prediction = predict_from(engine, record, values, steps, _first_sample(record, start))
    if not prediction._is_proper.any():
        advice = "give a later start" if steps is None else "take fewer steps"
        raise ValueError(
            "every prediction has an infinite variance, because the start is diffuse and too few "
            f"readings come before the predictions to determine the state: {advice}"
        )
    return prediction


def predict_from(
    engine: Engine, record: Record, values: Array, steps: int | None, first: int
) -> Prediction:
    """The same from the sample at position `first` on."""
    if steps is None:
        moments = _free_run(engine, record, values, first)
    else:
        batch = batch_of(record)
        if steps == 1:
            moments = engine.filter(batch, values).moments
        else:
            moments = engine.predict(batch, values, steps)
    t, y = record.t[first:].copy(), record.y[:, first:].copy()
    found = Prediction(t, moments.y_mean[:, first:], moments.y_cov[first:], y, steps)
    return found.sourced(Source.of(record).foreseeing(moments, slice(first, None)))


def _free_run(engine: Engine, record: Record, values: Array, first: int) -> Moments:
    """The filter's predictions when the readings from `first` on are missing."""
    signals = signals_of(record)
    hidden = np.arange(signals.t.size) >= first
    blanked = replace(signals, y=np.where(hidden, np.nan, signals.y))
    if signals.y_sd is None or signals.side is not None or is_matched(engine):
        return engine.filter(Batch([blanked]), values).moments
    moments = engine.filter(Batch([replace(blanked, y_sd=signals.y_sd * ~hidden)]), values).moments
    known = np.square(signals.y_sd * hidden).T
    return moments._replace(y_cov=moments.y_cov + known[:, :, None] * np.eye(engine.m))


def _first_sample(record: Record, start: Any) -> int:
    """The position of the first sample at or after the time or date `start`."""
    if start is None:
        return 0
    if np.ndim(start) != 0:
        raise ValueError(f"start must be one time or date, but has shape {np.shape(start)}")
    time = times_in(record, start, "start")[0]
    # A time that was computed, such as 3 * 0.1, may miss its sample by rounding.
    first = int(np.searchsorted(record.t, time - 4 * np.spacing(abs(time))))
    if first == record.t.size:
        raise ValueError(
            f"start is {start}, at t = {time:.15g}, past the record's end at {record.t[-1]:.15g}: "
            "start is a time or a date, not a sample's number. For later times, use forecast"
        )
    return first
