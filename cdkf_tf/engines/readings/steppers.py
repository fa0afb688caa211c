"""The running filter of a model with readings of any kind."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.signals import Signals
from cdkf_tf.data.steps import form_of
from cdkf_tf.engines.linear.stepper import OVERFLOW, prepared
from cdkf_tf.engines.nonlinear.stepper import NonlinearStepper
from cdkf_tf.engines.protocol import Filtering, Moments
from cdkf_tf.engines.readings import samples
from cdkf_tf.engines.readings.linear import LinearMotion, beliefs_of
from cdkf_tf.engines.readings.residuals import seeds_of
from cdkf_tf.engines.readings.trail import Beliefs, Trail
from cdkf_tf.engines.stepping import Outcome, Stepper, padded
from cdkf_tf.kernels.readings import linear, stepping
from cdkf_tf.kernels.readings.outputs import IMPOSSIBLE
from cdkf_tf.kernels.stepping import Report, looped
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError


def stepper_of(engine: Any, batch: Batch, values: Array) -> Stepper:
    """For a ReadingsEngine."""
    kind = _Linear if isinstance(engine.motion, LinearMotion) else _Nonlinear
    return kind(engine, batch, values)


class _Matched(Stepper):
    """What the steps find becomes a short Trail, which the engine reads as it does any."""

    needs_signals = True
    _engine: Any
    _values: Array

    def admit(self, signals: Signals) -> None:
        motion = self._engine.motion
        samples.require_readings(motion.readings, motion.signals, Batch([signals]), self._values)

    def _trail(self, batch: Batch, found: Any) -> Trail:
        """From a stack of what was found. It has only what a filter's results need."""
        raise NotImplementedError

    def _filtering(self, found: Sequence[Any], signals: Signals, seed: int) -> Filtering:
        stacked = tf.nest.map_structure(lambda *parts: np.stack(parts), *padded(found, signals))
        batch = Batch([replace(signals, function=None, pieces=())])
        trail = self._trail(batch, stacked)
        return self._engine.filtering(batch, trail, self._values, [seed] * signals.t.size)

    def seed_after(self, signals: Any, count: int, seed: int) -> int:
        outputs = self._engine.motion.readings.outputs
        return seeds_of(outputs, Batch([signals]), count - signals.t.size, seed)[-1]

    def outcome(self, found: Any, y: Array, signals: Any, seed: int) -> Outcome:
        whole = self._filtering([found], signals, seed)
        mean, cov, y_mean, y_cov = whole.moments
        return Outcome(mean[:, -1], cov[-1], y_mean[:, -1], y_cov[-1], whole.standardized[:, -1])

    def moments(self, found: Sequence[Any], signals: Signals) -> Moments:
        return self._filtering(found, signals, 0).moments


class _Linear(_Matched):
    def __init__(self, engine: Any, batch: Batch, values: Array) -> None:
        motion, form = engine.motion, form_of(batch)
        motion.admit(batch, values)
        self._engine, self._values = engine, values
        recipe, constants = prepared(motion.discretisation, values, form)
        self._H = constants.sensor.H.numpy()[: motion.signals]
        advance = functools.partial(looped, functools.partial(stepping.step, motion.setup, recipe))
        start = linear.nothing(motion.setup)
        super().__init__(motion.kernels.get, advance, (constants, values), start, form)

    def _error(self, rows: Array, report: Report) -> UndefinedLikelihoodError:
        is_finite = all(np.isfinite(part).all() for part in report.found.prior[:2])
        cause, time = IMPOSSIBLE if is_finite else OVERFLOW, rows[int(report.failed), 0]
        structure = self._engine.motion.structure
        return structure.undefined(cause.format(f"t = {time:.15g}"), self._values)

    def _trail(self, batch: Batch, found: Any) -> Trail:
        (prior, updated, u), H, none = found, self._H, np.zeros(0)

        def signals(state: Beliefs) -> Beliefs:
            mean, cov = (part[:, 0] for part in updated.before)
            return Beliefs(mean, cov, H @ state.U, np.abs(H) @ np.abs(state.whole))

        rest = updated.before, updated.log_chances[:, :, 0], u, signals, _no_further
        return Trail(batch, none, none, beliefs_of(prior), beliefs_of(updated.state), *rest)

    def adopted(self, other: Stepper, state: Array) -> Array:
        given, n = other.named(state), self._engine.n
        S, left = given["belief.S"], given["belief.unknown.left"]
        arrays = {"x": given["belief.x"], "P": S[:, n:] @ S[:, n:].T, "U": S[:, :n] * (left > 0)}
        arrays |= {"unknown.whole": given["belief.unknown.whole"], "unknown.left": left}
        return self.joined({name: arrays[name] for name in self.named(self.start)})


class _Nonlinear(_Matched, NonlinearStepper):
    def __init__(self, engine: Any, batch: Batch, values: Array) -> None:
        self._engine = engine
        super().__init__(engine.motion.course(batch, values), values, form_of(batch))

    def _trail(self, batch: Batch, found: Any) -> Trail:
        (before, chances), none = found.readings, np.zeros(0)
        prior, filtered = Beliefs.proper(*found.prior[:2]), Beliefs.proper(*found.belief[:2])
        rest = before, chances[:, :, 0], found.u[:, :, 0], _no_further, _no_further
        return Trail(batch, none, none, prior, filtered, *rest)


def _no_further(_: Any) -> Beliefs:
    raise TypeError("a running filter's trail holds only the filter's own results")
