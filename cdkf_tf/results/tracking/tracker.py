"""The Tracker, and what it gives for each sample."""

import math
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data import future_inputs
from cdkf_tf.data.record import assemble
from cdkf_tf.results.states import States
from cdkf_tf.results.tracking import samples, saved
from cdkf_tf.results.tracking.running import Position, Running
from cdkf_tf.support.arrays import Array


class Step(NamedTuple):
    """What the filter knows at one sample. Each field is that sample's entry in `filter`'s result.

    Attributes
    ----------
    t : float
    mean, cov : arrays, shapes (n,) and (n, n)
        The state given this sample and those before.
    prediction, innovation, innovation_cov : arrays, shapes (m,), (m,) and (m, m)
        The readings given the samples before, y less that, and its covariance.
    standardized : array, shape (m,)
        Standard normal if the model is right. NaN where a reading does not count.
    loglik : float
        This sample's own term of ln L.
    """

    t: float
    mean: Array
    cov: Array
    prediction: Array
    innovation: Array
    innovation_cov: Array
    standardized: Array
    loglik: float


class Tracker:
    """A filter that takes one sample at a time. A model's `track` makes one.

    It keeps only its state, and the inputs that a dead time still holds back. `copy.copy` gives
    another that goes its own way from here.
    """

    def __init__(self, running: Running, position: Position) -> None:
        self._running, self._at = running, position

    @property
    def model(self) -> Any:
        """The model, with the tracker's values as its declared ones."""
        model = self._running.model
        return model.with_values(
            dict(zip(model.engine.parameters.names, self._running.values, strict=True))
        )

    @property
    def t(self) -> float | None:
        """The last sample's time as a number, or None before the first."""
        return float(self._at.t[-1]) if self._at.samples else None

    @property
    def mean(self) -> Array | None:
        """The state's mean at that time, shape (n,)."""
        return None if self._at.mean is None else self._at.mean.copy()

    @property
    def cov(self) -> Array | None:
        """Its covariance, n×n."""
        return None if self._at.cov is None else self._at.cov.copy()

    @property
    def loglik(self) -> float:
        """ln L of all the samples so far."""
        return self._at.loglik

    @property
    def samples(self) -> int:
        """How many samples it has taken."""
        return self._at.samples

    def __repr__(self) -> str:
        if self.t is None:
            return "<Tracker before its first sample>"
        when = self._when(self.t)
        return f"<Tracker at {when}, after {self.samples} samples: ln L = {self.loglik:.4f}>"

    def update(
        self,
        t: Any,
        y: Any,
        u: Any = None,
        *,
        y_sd: Any = None,
        below: Any = None,
        above: Any = None,
    ) -> Step:
        """Take one sample. If it raises an error, nothing has changed.

        Parameters
        ----------
        t : number or date
            Not before the last sample's. The prior belongs to the first sample's.
        y : m numbers, or a dict or a frame's row by name
            NaN or None is a missing value.
        u : r numbers, or the same by name
            The inputs at this time, as in a Record. A held one acts from now on.
        y_sd : one number or m, optional
            The readings' known standard errors.
        below, above : True or False, or m of those, optional
            Where one is set, y holds a limit that the reading was below, or above.
        """
        running, at = self._running, self._at
        if not (isinstance(t, float) and math.isfinite(t)):
            times, at = self._times(t)
            if times.size > 1:
                raise ValueError(f"t holds {times.size} times, but update takes one sample")
            t = float(times[0])
        self._require_later(t)
        reading = samples.as_reading(running.about.y_names, y, y_sd, below, above)
        inputs = samples.as_inputs(running.about.u_names, u)
        self._at, (mean, cov, y_mean, y_cov, white), loglik = running.update(at, t, inputs, reading)
        return Step(t, mean, cov, y_mean, reading.y - y_mean, y_cov, white, loglik)

    def forecast(self, t: Any, u: Any = None) -> States:
        """The states and outputs at the times `t`, as the model's `forecast` gives them.

        The tracker stays where it is. Before the first sample, the prior belongs to `t[0]`.
        """
        (times, at), running, about = self._times(t), self._running, self._running.about
        self._require_later(times[0])
        if u is None and running.r:
            raise ValueError("the model has an input, so a forecast needs u: its values at t")
        label = about.t_name if at.clock is None else f"{about.t_name} ({at.clock.unit})"
        u = future_inputs.matched(u, about.u_names, times, label, at.clock)
        signals, moments = running.forecast(at, times, u)
        record = assemble(signals, about._replace(t_name=label, clock=at.clock))
        where = at.t.size + np.arange(times.size)
        return running.model._labelled(States.of(record, signals.t, moments, where))

    def save(self, path: Any) -> None:
        """Write the tracker to one file, with its model if that is of equations."""
        saved.save(self._running, self._at, path)

    @classmethod
    def load(cls, path: Any, model: Any = None) -> "Tracker":
        """Open a saved tracker, which goes on as if it had never stopped. No code in it is run.

        A model that is not of equations must be given. It takes the saved parameters' values, and
        is checked to forecast as the saved one did.
        """
        return cls(*saved.load(path, model))

    def _times(self, t: Any) -> tuple[Array, Position]:
        """The times as numbers, and the position with the clock that they may have started."""
        at = self._at
        times, clock = samples.as_times(t, at.clock, self._running.time_unit, begun=at.samples > 0)
        return times, at._replace(clock=clock)

    def _when(self, t: float) -> str:
        clock = self._at.clock
        return f"t = {t:.15g}" if clock is None else str(clock.dates(np.array([t]))[0])

    def _require_later(self, t: float) -> None:
        if self._at.samples and t < self._at.t[-1]:
            raise ValueError(
                f"{self._when(t)} is before the tracker's last sample, at "
                f"{self._when(self._at.t[-1])}: a tracker cannot go back in time"
            )
