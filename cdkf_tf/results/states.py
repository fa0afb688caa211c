"""Results over time: simulated runs, and estimates of the state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.engines.protocol import Filtering, Moments
from cdkf_tf.results.plots.tracks import Track, bands_of, output_tracks, plot_tracks, tracks_of
from cdkf_tf.results.source import Source, Sourced, StateNames, name_states
from cdkf_tf.support.arrays import Array, as_level

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def state_tracks(source: Source, states: StateNames, mean: Array, cov: Array | None) -> list[Track]:
    """The tracks of the states that a user's `states` names."""
    chosen = name_states(states, len(mean), source)
    every = tracks_of([chosen.get(i, "") for i in range(len(mean))], mean, cov)
    return [every[i] for i in chosen]


def columns_of(tracks: Sequence[Track]) -> Iterator[tuple[str, Array]]:
    """A frame's columns: each track's mean under its name, and its standard deviation."""
    for track in tracks:
        yield track.name, track.mean
        if track.sd is not None:
            yield f"{track.name}_sd", track.sd


def suffixed(names: Sequence[str], suffix: str, rows: Array) -> list[tuple[str, Array]]:
    """A frame's columns for one more quantity of each output."""
    return [(f"{name}_{suffix}", row) for name, row in zip(names, rows, strict=True)]


class _Run(NamedTuple):
    x: Array
    y: Array
    t: Array
    k: int


class Simulation(_Run, Sourced):
    """A simulated run: the states `x` (n×N), outputs `y` (m×N), times `t` and last index `k`."""

    def to_frame(self, *, states: StateNames = None) -> "pd.DataFrame":
        """A data frame of the outputs and the states, by time. `states` names the states."""
        source = self._source_for(len(self.y))
        tracks = tracks_of(source.y_names, self.y, None) + state_tracks(
            source, states, self.x, None
        )
        return source.frame(self.t, columns_of(tracks))

    def plot(self, axes: Any = None, *, states: StateNames = None) -> "Figure":
        """Draw each output and then each state on axes of its own. `states` names the states."""
        source = self._source_for(len(self.y))
        outputs, inner = (
            tracks_of(source.y_names, self.y, None),
            state_tracks(source, states, self.x, None),
        )
        labels = ("simulated output", "simulated state")
        return plot_tracks(axes, source, self.t, outputs, inner, labels, 0.95)


@dataclass(frozen=True, eq=False)
class Filtered(Sourced):
    """What the filter knows at each sample. After a diffuse start, a variance may be infinite.

    Attributes
    ----------
    t : array, shape (N,)
    mean, cov : arrays, shapes (n, N) and (N, n, n)
        The state given the samples up to and including this one.
    predictions : array, shape (m, N)
        The outputs given the samples before.
    innovations, innovation_cov : arrays, shapes (m, N) and (N, m, m)
        y less its prediction, with NaN where y is missing, and the covariance of that.
    standardized : array, shape (m, N)
        Each innovation given those of the outputs before it, divided by its standard deviation.
        These are independent and standard normal if the model is right. NaN where y is missing or
        went to fix a diffuse start. For other readings than normal ones, they are quantile
        residuals.
    loglik : float
    """

    t: Array
    mean: Array
    cov: Array
    predictions: Array
    innovations: Array
    innovation_cov: Array
    standardized: Array
    loglik: float

    @classmethod
    def of(cls, record: Record, filtering: Filtering) -> "Filtered":
        """From an engine's pass over the record."""
        mean, cov, predictions, innovation_cov = filtering.moments
        source = Source.of(record).foreseeing(filtering.moments)
        return cls(
            record.t.copy(),
            mean,
            cov,
            predictions,
            source.errors(record.y, predictions),
            innovation_cov,
            filtering.standardized,
            -filtering.chi,
        ).sourced(source)

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and the upper ends, each m×T, between which that share of readings falls."""
        return bands_of(
            output_tracks(
                self._source_for(len(self.predictions)), self.predictions, self.innovation_cov
            ),
            level,
        )

    def to_frame(self, *, states: StateNames = None) -> "pd.DataFrame":
        """A data frame with a row for each sample, by time or date.

        An output y has the columns `y` and `y_sd` for its one-step prediction, `y_observed`,
        `y_innovation` and `y_standardized`. A state x has `x` and `x_sd`. `states` gives the
        states' names, or a dict of some of them by position.
        """
        source = self._source_for(len(self.predictions))
        names = source.y_names
        observed = self.predictions + self.innovations if self._origin is None else source.y
        columns = [
            *columns_of(tracks_of(names, self.predictions, self.innovation_cov)),
            *suffixed(names, "observed", observed),
            *suffixed(names, "innovation", self.innovations),
            *suffixed(names, "standardized", self.standardized),
            *columns_of(state_tracks(source, states, self.mean, self.cov)),
        ]
        return source.frame(self.t, columns)

    def plot(self, axes: Any = None, *, states: StateNames = None, level: float = 0.95) -> "Figure":
        """Draw each output with its one-step prediction, and then each filtered state.

        That takes m + n axes, or m for the outputs alone. `states` is as for `to_frame`.
        """
        source = self._source_for(len(self.predictions))
        outputs = output_tracks(source, self.predictions, self.innovation_cov)
        inner = state_tracks(source, states, self.mean, self.cov)
        labels = ("one-step prediction", "filtered state")
        return plot_tracks(axes, source, self.t, outputs, inner, labels, as_level(level))


@dataclass(frozen=True, eq=False)
class States(Sourced):
    """The states and outputs at T times, given a whole record.

    Attributes
    ----------
    t : array, shape (T,)
    mean, cov : arrays, shapes (n, T) and (T, n, n)
    y_mean, y_cov : arrays, shapes (m, T) and (T, m, m)
        Of a new measurement at that time, so `y_cov` includes the sensor noise R.
    """

    t: Array
    mean: Array
    cov: Array
    y_mean: Array
    y_cov: Array

    @classmethod
    def of(cls, record: Record, t: Array, moments: Moments, where: np.ndarray) -> "States":
        """From an engine's moments at the times `t`, of which `where` picks some."""
        mean, cov, y_mean, y_cov = moments
        chosen = cls(t[where], mean[:, where], cov[where], y_mean[:, where], y_cov[where])
        return chosen.sourced(Source.of(record).foreseeing(moments, where))

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and the upper ends, each m×T, between which that share of readings falls."""
        return bands_of(
            output_tracks(self._source_for(len(self.y_mean)), self.y_mean, self.y_cov), level
        )

    def to_frame(self, *, states: StateNames = None) -> "pd.DataFrame":
        """A data frame with a row for each time or date.

        Each output and each state has a column for its mean, and one ending in `_sd` for its
        standard deviation. `states` gives the states' names, or a dict of some of them by position.
        """
        source = self._source_for(len(self.y_mean))
        outputs = tracks_of(source.y_names, self.y_mean, self.y_cov)
        return source.frame(
            self.t, columns_of(outputs + state_tracks(source, states, self.mean, self.cov))
        )

    def plot(self, axes: Any = None, *, states: StateNames = None, level: float = 0.95) -> "Figure":
        """Draw each output with the record's readings, and then each state, with their bands.

        That takes m + n axes, or m for the outputs alone. `states` is as for `to_frame`.
        """
        source = self._source_for(len(self.y_mean))
        outputs = output_tracks(source, self.y_mean, self.y_cov)
        inner = state_tracks(source, states, self.mean, self.cov)
        labels = ("a new reading", "state")
        return plot_tracks(axes, source, self.t, outputs, inner, labels, as_level(level))
