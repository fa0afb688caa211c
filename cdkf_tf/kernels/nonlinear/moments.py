"""The equations of a continuous-discrete Gaussian filter.

between readings    dx/dt = f        dP/dt = F P + P Fᵀ + G Q Gᵀ
at a reading        Kalman's update, with the output made linear about N(x, P)
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import kalman
from cdkf_tf.kernels.linalg import diagonal, product, symmetric, transpose
from cdkf_tf.kernels.nonlinear.calculus import choose, each, felt_only_if, pushforward
from cdkf_tf.kernels.nonlinear.linearisation import FILTERS, Function
from cdkf_tf.kernels.nonlinear.solver import Equations
from cdkf_tf.kernels.nonlinear.system import TIME_ROUNDING, Belief, Event, Interval, Laws, Reading
from cdkf_tf.kernels.readings import update as matched
from cdkf_tf.kernels.readings.outputs import Setting
from cdkf_tf.runtime.compilation import stored, with_gradient

_ZERO, _NAN = np.float64(0), np.float64(np.nan)
# A state that is this small beside the terms that feed it may be nothing but their rounding.
_NEGLIGIBLE = 1e-6
_TINY = 1e-140
# Far below any real intensity, and far above what a root that is taken beside zero leaves.
_NO_NOISE = 1e-90
# Φ enters the gradient and the smoother, but not ln L, so it may be less accurate.
_LAXITY = 10.0
# From this many states, a row of P fills a processor's vector register.
_VECTORISED_FROM = 4


class Constants(NamedTuple):
    """What stays the same through a record."""

    values: tf.Tensor
    noise: tf.Tensor
    """G Q Gᵀ, or Q alone if G varies."""
    R: Any
    """v_cov, or () if it varies."""
    blur: Any
    """If not (), each state gets further noise, whose intensity is this times its square."""
    delay: Any


class Prediction(NamedTuple):
    """y is about mean + H (z - x) + N(0, R) for a state z, and so has the covariance B."""

    mean: tf.Tensor
    H: tf.Tensor
    R: tf.Tensor
    B: tf.Tensor


class Conditioned(NamedTuple):
    """The state given one more reading."""

    belief: Belief
    chi: tf.Tensor
    K: tf.Tensor


class Filter:
    """The equations for one model."""

    def __init__(self, laws: Laws, kind: str) -> None:
        self.laws = laws
        self.linearisation = FILTERS[kind]
        self._linearise = self.linearisation.line

    def begin(self, values: tf.Tensor, blur: Any = ()) -> tuple[Constants, Belief]:
        """A record's constants, and its prior, which is NaN if a variance or delay is negative."""
        declared = self.laws.declared(values)
        noise = declared.w_cov
        if self.laws.G is None:
            noise = product(declared.G, noise, transpose(declared.G))
        covariances = tf.nest.flatten((declared.x0_cov, declared.w_cov, declared.v_cov))
        valid = tf.reduce_all(tf.concat([diagonal(one) for one in covariances], 0) >= 0)
        if self.laws.is_delayed:
            valid &= tf.reduce_all(declared.delay >= 0)
        prior = Belief(*kalman.start(tf.where(valid, declared.x0_mean, _NAN), declared.x0_cov))
        return Constants(values, noise, declared.v_cov, blur, declared.delay), self.clipped(prior)

    def clipped(self, belief: Belief) -> Belief:
        """The belief with the mean of each nonnegative state at or above zero."""
        if not self.laws.nonnegative.any():
            return belief
        below = self.laws.nonnegative[:, None] & (belief.x < 0)
        return belief._replace(x=tf.where(below, _ZERO, belief.x))

    def inputs(
        self, context: tuple[Constants, Interval], s: Any, belief: Belief
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The time and the input that the belief sees, after the share s of the interval."""
        constants, interval = context
        if tf.is_tensor(belief.clock):
            s += tf.math.divide_no_nan(belief.clock[0], interval.length)
        t, u = interval.at(s)
        if self.laws.is_delayed:
            past, times, rows = interval.past, t - constants.delay, interval.modes.pieces
            rows = tf.cast(rows, tf.int32) if tf.is_tensor(rows) else past.rows(times)
            u = past.values(rows, times)
        return t, u

    def _drift(self, context: tuple[Constants, Interval], t: tf.Tensor, u: tf.Tensor) -> Function:
        values, modes = context[0].values, context[1].modes.drift
        if tf.is_tensor(modes):
            return Function.of(self.laws.drift_switches.locked, t, u, values, modes)
        return Function.of(self.laws.drift, t, u, values)

    def drift(self, context: tuple[Constants, Interval], s: tf.Tensor, belief: Belief) -> tf.Tensor:
        """The drift at the mean."""
        function = self._drift(context, *self.inputs(context, s, belief))
        return function.value(belief.x, *(stack[0] for stack in function.modes))

    def intensity(
        self, constants: Constants, t: tf.Tensor, belief: Belief, u: tf.Tensor, modes: Any = ()
    ) -> tf.Tensor:
        """G Q Gᵀ."""
        W, laws = constants.noise, self.laws
        if laws.G is not None:
            stacks = [modes] if tf.is_tensor(modes) else []
            law = laws.G_switches.locked if stacks and laws.G_switches else laws.G

            def at(x: tf.Tensor, *own: tf.Tensor) -> tf.Tensor:
                G = law(t, x, u, constants.values, *own)
                return product(G, constants.noise, transpose(G))

            W = self.linearisation.noise(at, belief.x, belief.P, stacks)
            W -= tf.stop_gradient(tf.where(tf.abs(W) < _NO_NOISE, W, _ZERO))
        if tf.is_tensor(constants.blur):
            W += constants.blur * tf.square(belief.x) * np.eye(laws.n)
        return W

    def rates(self, context: tuple[Constants, Interval], s: tf.Tensor, belief: Belief) -> Belief:
        """The derivative by time, after the share s of the interval."""
        t, u = self.inputs(context, s, belief)
        f, F, _ = self._linearise(self._drift(context, t, u), belief.x, belief.P)
        W = self.intensity(context[0], t, belief, u, context[1].modes.G)
        rates = Belief(
            f,
            _spreading(F, belief.P) + W,
            product(F, belief.Phi) if tf.is_tensor(belief.Phi) else (),
            _spreading(F, belief.Q) + W if tf.is_tensor(belief.Q) else (),
        )
        if not tf.is_tensor(belief.clock):
            return rates
        gain = belief.clock[1]
        return each(lambda rate: (1 + gain) * rate, rates)._replace(clock=gain * np.eye(2)[0])

    def scales(self, context: tuple[Constants, Interval], before: Belief, after: Belief) -> Belief:
        """For each entry, the size against which a solver's error counts, in that state's units."""
        constants, interval = context
        t, u = self.inputs(context, 0.0, before)
        F = tf.abs(self.laws.drift(t, before.x, u, constants.values)[1])
        F = tf.where(np.inf > F, F, _ZERO)
        memory = interval.length / (1 + interval.length * diagonal(F))
        feed = _NEGLIGIBLE * memory * F * (1 - np.eye(F.shape[0]))
        sd = tf.sqrt(tf.maximum(tf.abs(diagonal(before.P)), tf.abs(diagonal(after.P))))
        size = tf.maximum(tf.abs(before.x), tf.abs(after.x)) + sd
        size, sd = (own + product(feed, own) + _TINY for own in (size, sd))
        spread = sd * transpose(sd)
        follows = tf.is_tensor(after.Phi)
        return Belief(
            size,
            spread,
            _LAXITY * (size / transpose(size) + tf.abs(after.Phi)) if follows else (),
            spread if tf.is_tensor(after.Q) else (),
            tf.stack([interval.length, 1]) if tf.is_tensor(after.clock) else (),
        )

    def stiffness(self, context: tuple[Constants, Interval], s: Any, belief: Belief) -> Any:
        """About the fastest rate of P, for a belief that has Φ because its P may be zero.

        A zero stays so in unstable steps, but its derivatives do not. The traces of F's powers are
        the sums of its eigenvalues' powers, and a complex pair cannot cancel in both of these two.
        """
        if not tf.is_tensor(belief.Phi):
            return _ZERO
        t, u = self.inputs(context, s, belief)
        F = self.laws.drift(t, belief.x, u, context[0].values)[1]
        square = product(F, F)
        fourth = product(square, square)
        trace = tf.reduce_sum(diagonal(fourth))
        eighth = tf.maximum(trace**2, tf.abs(tf.reduce_sum(fourth * transpose(fourth))))
        return tf.where(eighth < np.inf, 2 * tf.sqrt(tf.sqrt(tf.sqrt(eighth))), _ZERO)

    @property
    def ode(self) -> Equations:
        """What a solver takes."""
        return Equations(self.rates, self.scales, self.stiffness)

    def kick(self, constants: Constants, event: Event, belief: Belief) -> Belief:
        """The state after the step's impulse."""
        if not tf.is_tensor(event.impulse):
            return belief
        impulse = event.impulse
        if self.laws.is_delayed:  # The solver meets the others, but it skips a step of no length.
            at_once = (constants.delay[:, None] == 0) & (event.interval.length == 0)
            impulse = tf.where(at_once, impulse, _ZERO)
        return self.jump(constants, *event.interval.at(0.0), impulse, belief)

    def jump(
        self, constants: Constants, t: tf.Tensor, u: tf.Tensor, impulse: tf.Tensor, belief: Belief
    ) -> Belief:
        """The state after an impulse, which moves it by (∂f/∂u) times the amount."""
        given = tf.reduce_any(impulse != 0)
        values, before = felt_only_if(given, (constants.values, belief))

        def by_input(law: Any) -> Any:
            return lambda x: pushforward(lambda u: law(t, x, u, values), u, impulse)[1]

        jump = Function(by_input(self.laws.drift), by_input(self.laws.drift.first))
        move, slope, scatter = self._linearise(jump, before.x, before.P)
        J = np.eye(slope.shape[0]) + slope
        after = Belief(
            before.x + move,
            symmetric(product(J, before.P, transpose(J))) + scatter,
            product(J, before.Phi) if tf.is_tensor(before.Phi) else (),
            product(J, before.Q, transpose(J)) + scatter if tf.is_tensor(before.Q) else (),
            before.clock,
        )
        return choose(given, self.clipped(after), belief)

    def input_at(self, constants: Constants, reading: Reading) -> tf.Tensor:
        """The input at a reading. A change that arrives just then counts."""
        if not self.laws.is_delayed:
            return reading.u
        times = reading.time - constants.delay
        rows = reading.past.rows(times + TIME_ROUNDING * (tf.abs(reading.time) + constants.delay))
        return tf.where(constants.delay[:, None] > 0, reading.past.values(rows, times), reading.u)

    def predict(self, constants: Constants, reading: Reading, belief: Belief) -> Prediction:
        """The distribution of a reading. It is NaN where v_cov has a negative variance."""
        t, u, values = reading.time, self.input_at(constants, reading), constants.values
        mean, H, scatter = self._linearise(
            Function.of(self.laws.output, t, u, values), belief.x, belief.P
        )
        R = constants.R
        if (v_cov := self.laws.v_cov) is not None:
            R = symmetric(self.linearisation.noise(lambda x: v_cov(t, x, u, values), *belief[:2]))
            R = tf.where(diagonal(R) >= 0, R, _NAN)
        if reading.variance.shape[0] and self.laws.readings is None:
            R += reading.variance * np.eye(R.shape[0])
        R += scatter
        return Prediction(mean, H, R, product(H, belief.P, transpose(H)) + R)

    def observe(self, constants: Constants, reading: Reading, belief: Belief) -> Prediction:
        """The prediction of the outputs that were read.

        An output need not be defined where nothing is read, like the logarithm of an empty tank.
        """
        constants, belief = felt_only_if(tf.reduce_any(reading.observed > 0), (constants, belief))
        return masked(self.predict(constants, reading, belief), reading)

    def update(self, belief: Belief, expected: Prediction, reading: Reading) -> Conditioned:
        """The state given a reading, for which `expected` is the masked prediction."""
        after = condition(belief, expected, reading)
        return after._replace(belief=self.clipped(after.belief))

    def match(
        self, constants: Constants, reading: Reading, belief: Belief
    ) -> tuple[Belief, Belief, matched.Updated]:
        """For a model with Readings: the state given them, and that with its totals at zero."""
        constants, felt = felt_only_if(tf.reduce_any(reading.observed > 0), (constants, belief))
        signals = matched.Signals(*self.predict(constants, reading, felt)[:3])
        u, marks = tf.unstack(self.input_at(constants, reading)[:, 0]), reading.marks
        setting = Setting(marks.t, marks.span, u, tf.unstack(constants.values))
        state = matched.Estimate(belief.x, belief.P)
        new = matched.update(self.laws.readings, setting, state, signals, reading, marks.side)
        after = self.clipped(Belief(*new.state[:2]))
        return after, matched.restart(self.laws.readings, after, marks.is_row), new


def _spreading(F: tf.Tensor, P: tf.Tensor) -> tf.Tensor:
    """F P + P Fᵀ, for a symmetric P. A solver spends most of its time here."""
    if F.shape[0] < _VECTORISED_FROM:
        FP = product(F, P)
        return FP + transpose(FP)

    def with_pullback(inputs: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, Any]:
        F, P = inputs

        def backward(by_rate: tf.Tensor) -> tuple[tf.Tensor, ...]:
            (by_FP,) = stored(by_rate + transpose(by_rate))
            return product(by_FP, P), product(transpose(F), by_FP)

        FP = product(F, P)
        # An op that repeated this sum, with its transpose, could not use vector instructions.
        return stored(FP + transpose(FP))[0], backward

    return with_gradient(with_pullback, (F, P))


def masked(expected: Prediction, reading: Reading) -> Prediction:
    """The prediction with independent N(0, 1) in place of the outputs that were not read."""
    seen = reading.observed > 0
    both, unit = seen & transpose(seen), np.eye(seen.shape[0])
    return Prediction(
        tf.where(seen, expected.mean, _ZERO),
        tf.where(seen, expected.H, _ZERO),
        tf.where(both, expected.R, unit),
        tf.where(both, expected.B, unit),
    )


def condition(belief: Belief, expected: Prediction, reading: Reading) -> Conditioned:
    """Kalman's update, given a masked prediction."""
    state, e = kalman.Gaussian(belief.x, belief.P), reading.y - expected.mean
    new = kalman.update(state, e, expected.H, expected.R, reading.observed)
    return Conditioned(Belief(*new.state), new.chi, new.K)


def following(belief: Belief, *, noise: bool) -> Belief:
    """The belief at the beginning of a step, with Φ, and with Q if `noise`."""
    n = belief.x.shape[0]
    return belief._replace(
        Phi=tf.eye(n, dtype=tf.float64), Q=tf.zeros((n, n), tf.float64) if noise else ()
    )
