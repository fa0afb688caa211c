"""The walk of a linear model. Each problem has its own Transition at each step.

That is Taylor's series over a short part of the interval, doubled back as in `transitions`.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.linear.structure import COVARIANCES, Structure
from cdkf_tf.engines.wide.scalars import (
    Entries,
    NotScalarError,
    Scalars,
    closure,
    packed,
    unpacked,
)
from cdkf_tf.engines.wide.table import Form
from cdkf_tf.engines.wide.walk import WIDTH, Place
from cdkf_tf.kernels import kalman
from cdkf_tf.kernels.linalg import diagonal, symmetric, transpose
from cdkf_tf.kernels.linear import transitions
from cdkf_tf.kernels.nonlinear.calculus import nested
from cdkf_tf.kernels.readings import linear as matching
from cdkf_tf.kernels.readings.linear import Setup
from cdkf_tf.kernels.readings.update import Estimate, Marks
from cdkf_tf.kernels.stepping import size_of
from cdkf_tf.kernels.system import Sample, Transition

# With the norm of F h below the first, so many terms leave a relative error under 1e-10.
_REACH, _TERMS = 1 / 8, 8
# After so many doublings any mode that is stable beyond rounding has died away.
_FORGETTING = 56
_NAN = np.float64(np.nan)


class _Constants(NamedTuple):
    norm: Any
    dynamics: Any
    sensor: Any
    values: Any


def _series(terms: Any, apply: Any, weights: list[float]) -> tf.Tensor:
    """The sum of weights[j] times the j-th power of `apply` on `terms`, by Horner's rule."""
    total = weights[-1] * terms
    for weight in reversed(weights[:-1]):
        total = weight * terms + apply(total)
    return total


def _short(F: tf.Tensor, C: tf.Tensor, W: tf.Tensor, h: tf.Tensor, order: int) -> Transition:
    """Φ - I, Γ and Q over the length h."""
    A = F * h

    def weights(power: int) -> list[float]:
        return [math.factorial(power) / math.factorial(power + j + 1) for j in range(_TERMS)]

    def spread(X: tf.Tensor) -> tf.Tensor:
        return A @ X + transpose(A @ X)

    times = functools.partial(tf.matmul, A)
    Gamma = tf.concat([_series(C * h, times, weights(i)) for i in range(order + 1)], 1)
    return Transition(_series(A, times, weights(0)), Gamma, _series(W * h, spread, weights(0)))


class LinearWalk:
    """See `Walk`. Its strain is how far a reading shrank a variance, which costs digits."""

    divides = False

    def __init__(self, structure: Structure, setup: Setup | None, form: Form) -> None:
        """`setup` is None for plain Gaussian readings."""
        if structure.formula is None or structure.is_diffuse or structure.is_delayed:
            raise NotScalarError("the start is diffuse, an input is delayed, or a callable loops")
        self._structure, self._form, n = structure, form, structure.n
        self._setup = setup
        self._shapes: Any = None
        self._begin = Scalars(self._constants, structure.parameters.values.size)
        square = tf.TensorSpec((n, n))
        self._state = kalman.Gaussian(tf.TensorSpec((n, 1)), square)
        self._table = Transition(square, tf.TensorSpec((n, (form.order + 1) ** 2)), square)
        constants, state, table = map(size_of, (self._shapes, self._state, self._table))
        self._short = Scalars(self._first_part, constants, form.size, 1)
        self._double = Scalars(
            lambda half: [transitions.double(nested(half, self._table), form.order)], table
        )
        self._close = Scalars(self._filtered, constants, state, form.size, 4, table)
        if structure.stationary.any():
            self._stirred = Scalars(self._first_noise, constants)
            self._settled = Scalars(self._stationary, state, table)

    def _constants(self, values: tf.Tensor) -> tuple[Any, ...]:
        formula: Any = self._structure.formula
        given = formula(values)
        dynamics, sensor = given.for_kernels()
        covariances = [getattr(given, name) for name in COVARIANCES]
        valid = tf.reduce_all(tf.concat(list(map(diagonal, covariances)), 0) >= 0)
        norm = tf.stop_gradient(tf.reduce_max(tf.reduce_sum(tf.abs(dynamics.F), 1)))
        rest = dynamics._replace(W=symmetric(dynamics.W), x0=(), P0=())
        constants = _Constants(tf.where(valid, norm, _NAN), rest, sensor, values)
        self._shapes = tf.nest.map_structure(tf.TensorSpec.from_tensor, constants)
        correlations = [one * (1 - np.eye(one.shape[0])) for one in covariances]
        return constants, kalman.start(dynamics.x0, dynamics.P0), correlations

    def _first_part(self, constants: tf.Tensor, row: tf.Tensor, h: tf.Tensor) -> list[Transition]:
        """The inputs' columns are the drive's coefficients, of each power of time."""
        dynamics, v = nested(constants, self._shapes).dynamics, self._form.row(row).sample.v
        r, order = self._structure.r, self._form.order
        drives = [dynamics.C @ v[i * r : (i + 1) * r] for i in range(order + 1)]
        drives[0] += tf.reduce_sum(dynamics.b, 1, keepdims=True)
        return [_short(dynamics.F, tf.concat(drives, 1), dynamics.W, h[0], order)]

    def _filtered(self, *vectors: tf.Tensor) -> tuple[Any, ...]:
        constants, (x, P) = nested(vectors[0], self._shapes), nested(vectors[1], self._state)
        (*_, sample, marks), place = self._form.row(vectors[2]), Place(*tf.unstack(vectors[3]))
        change, Gamma, Q = nested(vectors[4], self._table)
        powers, r = self._form.order + 1, self._structure.r
        if sample.v.shape[0] > powers * r + 1:
            x += constants.dynamics.C @ sample.v[powers * r : -1] * place.opens
        drive = tf.reduce_sum(Gamma[:, :: powers + 1], 1, keepdims=True)
        prior = kalman.predict(kalman.Gaussian(x, P), change + np.eye(x.shape[0]), drive, Q)
        sample = sample._replace(observed=sample.observed * place.closes)
        (x, P), chi = self._updated(constants, prior, sample, marks)
        chi += tf.where(constants.norm >= 0, np.float64(0), _NAN)
        shrinking = tf.abs(tf.math.divide_no_nan(diagonal(prior.P), diagonal(P)))
        return (x, symmetric(P)), chi, shrinking, tf.ones_like(shrinking)

    def _updated(
        self, constants: _Constants, prior: kalman.Gaussian, sample: Sample, marks: Marks
    ) -> tuple[Any, tf.Tensor]:
        if self._setup is not None:
            shared, state = (constants.sensor, constants.values), Estimate(*prior)
            after, new, _ = matching.condition(self._setup, state, shared, sample, marks)
            return after[:2], new.chi
        H, D, R = constants.sensor.at(sample.variance)
        plain = kalman.update(prior, sample.y - H @ prior.x - D @ sample.u, H, R, sample.observed)
        return plain.state, plain.chi

    def _first_noise(self, vector: tf.Tensor) -> list[Transition]:
        norm, dynamics, *_ = nested(vector, self._shapes)
        block = np.outer(*[self._structure.stationary] * 2).astype(float)
        unused = tf.zeros((len(block), self._form.order + 1), tf.float64)
        F, W = dynamics.F * block, dynamics.W * block
        return [_short(F, unused, W, _REACH / norm, self._form.order)]

    def _stationary(self, state: tf.Tensor, table: tf.Tensor) -> list[kalman.Gaussian]:
        (x, P), (change, _, Q) = nested(state, self._state), nested(table, self._table)
        left = tf.reduce_max(tf.abs(change + np.diag(self._structure.stationary)))
        return [kalman.Gaussian(x, P + Q * tf.where(left < _REACH**_TERMS, np.float64(1), _NAN))]

    def _doubled(self, start: Entries, turns: Any) -> Entries:
        """Only the pattern, if `turns` is None."""
        pattern = closure(lambda half: self._double.pattern(half)[0], start)
        if turns is None or not packed(start, pattern, WIDTH):
            return pattern

        def double(half: Any) -> Any:
            return packed(self._double(unpacked(half, pattern))[0], pattern, WIDTH)

        return unpacked(transitions.repeat(double, packed(start, pattern, WIDTH), turns), pattern)

    def begin(self, values: Entries, *, only_pattern: bool) -> list[Entries]:
        run = Scalars.pattern if only_pattern else Scalars.__call__
        constants, state, correlations = run(self._begin, values)
        if not all(isinstance(one, float) for one in correlations):
            raise NotScalarError("a correlation varies, and may leave its bounds")
        if self._structure.stationary.any():
            turns = None if only_pattern else tf.constant(_FORGETTING)
            table = self._doubled(run(self._stirred, constants)[0], turns)
            (state,) = run(self._settled, state, table)
        return [constants, state]

    def turn(
        self,
        constants: Entries,
        state: Entries,
        row: Entries,
        place: Entries,
        *,
        only_pattern: bool,
    ) -> list[Entries]:
        run = Scalars.pattern if only_pattern else Scalars.__call__
        h, turns = row[1], None
        if not only_pattern:
            length = row[1] * Place(*place).share
            excess = tf.stop_gradient(length * constants[0] / _REACH)
            usable = excess < 2.0**transitions.MOST_HALVINGS
            halvings = transitions.halvings_for(tf.reduce_max(tf.where(usable, excess, 0)))
            h, turns = tf.where(usable, length / 2**halvings, _NAN), tf.cast(halvings, tf.int32)
        table = self._doubled(run(self._short, constants, row, [h])[0], turns)
        return run(self._close, constants, state, row, place, table)

    def cost(self, constants: Entries, state: Entries, row: Entries) -> int:
        return self._short.cost(constants, row, row[1:2])
