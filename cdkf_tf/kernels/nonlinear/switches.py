"""A filter's switches as one vector, and what the crossing of one does to the belief.

They are those of the drift and of G, at each of the filter's points, and then each delayed input's
passing from one piece to the next.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import product, symmetric, transpose
from cdkf_tf.kernels.nonlinear.calculus import choose, each
from cdkf_tf.kernels.nonlinear.moments import Filter
from cdkf_tf.kernels.nonlinear.solver import Context
from cdkf_tf.kernels.nonlinear.system import Belief, Modes
from cdkf_tf.kernels.scan import read

_ZERO, _INF = np.float64(0), np.float64(np.inf)
# A speed counts if it is at least this share of what was expected.
_PLAUSIBLE = 1 / 3


class Crossing(NamedTuple):
    """One switch, as the state meets it."""

    which: tf.Tensor
    speed: tf.Tensor
    """Expected of its argument, in a share of the interval. Much less is only a touch."""
    modes: tf.Tensor
    """All of them, afterwards."""


class Switches:
    """A context is `locked` once its interval holds the modes."""

    def __init__(self, equations: Filter) -> None:
        self._filter, laws = equations, equations.laws
        self._laws = (laws.drift_switches, laws.G_switches)
        self._points = equations.linearisation.count(laws.n)
        counts = [0 if law is None else law.count for law in self._laws]
        delays = laws.r * laws.is_delayed
        # One more that never switches keeps the vectors from being empty.
        self._sizes = [*(self._points * count for count in counts), delays, 1]
        self.count = sum(self._sizes)
        own = [np.tile(law.whole, self._points) for law in self._laws if law is not None]
        self._whole = np.concatenate([*own, np.ones(delays + 1, bool)])
        self._is_piece = np.repeat([False, False, True, False], self._sizes)
        firsts = np.cumsum(self._sizes) - self._sizes
        twins = [
            np.tile(first + np.arange(count), self._points)
            for first, count in zip(firsts, counts, strict=False)
        ]
        self._twins = np.concatenate([*twins, np.arange(firsts[2], self.count)])

    def _split(self, vector: tf.Tensor) -> Modes:
        *of_laws, rows, _ = tf.split(vector, self._sizes)
        drift, G = (tf.reshape(one, [self._points, -1]) if one.shape[0] else () for one in of_laws)
        return Modes(drift, G, rows if rows.shape[0] else ())

    def locked(self, context: Context, modes: tf.Tensor) -> Context:
        """The context in which every switch keeps its mode, whatever the state does."""
        return context[0], context[1]._replace(modes=self._split(modes))

    def _at_points(
        self, name: str, context: Context, s: tf.Tensor, belief: Belief, *vectors: Modes
    ) -> list[tf.Tensor]:
        """The laws' formulas of that name, at each of the filter's points."""
        constants, interval = context
        t, u = self._filter.inputs(context, s, belief)
        found = []

        def one(formula: Any, x: tf.Tensor, *own: tf.Tensor) -> tf.Tensor:
            return formula(t, x, u, constants.values, *own)

        for law, *stacks in zip(self._laws, interval.modes, *vectors, strict=False):
            if law is not None and law.count:
                function = functools.partial(one, getattr(law, name))
                stack = self._filter.linearisation.at_points(function, belief.x, belief.P, stacks)
                found.append(tf.reshape(stack, [-1]))
        return found

    def arguments(self, context: Context, s: tf.Tensor, belief: Belief) -> tf.Tensor:
        """Of all the switches, in a locked context."""
        parts = self._at_points("arguments", context, s, belief)
        if self._filter.laws.is_delayed:
            parts.append(self._filter.inputs(context, s, belief)[0] - context[0].delay)
        arguments = tf.concat([*parts, np.array([0.5])], 0)
        return tf.where(tf.math.is_finite(arguments), arguments, _ZERO)

    def bounds(self, context: Context, modes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Between these, each argument keeps its mode."""
        low = tf.where(self._whole, modes, tf.where(modes < 0, -_INF, _ZERO))
        high = tf.where(self._whole, modes + 1, tf.where(modes > 0, _INF, _ZERO))
        if not self._filter.laws.is_delayed:
            return low, high
        piece = read(context[1].past.pieces, tf.where(self._is_piece, tf.cast(modes, tf.int32), 0))
        return choose(self._is_piece, (piece.begin, piece.end), (low, high))

    def settled(
        self, context: Context, s: tf.Tensor, belief: Belief, modes: tf.Tensor, window: Any
    ) -> tf.Tensor:
        """The modes at this state. One whose argument lies within its `window` stays as it is.

        So a state on a switch counts as on the side that the solver last gave it.
        """
        rows = []
        if self._filter.laws.is_delayed:
            first = tf.cast(context[1].past.first, tf.float64)
            rows = [tf.maximum(self._split(modes).pieces, first)]
            modes = tf.concat([modes[: sum(self._sizes[:2])], *rows, np.zeros(1)], 0)
        found = self._at_points(
            "settled", self.locked(context, modes), s, belief, *map(self._split, window)
        )
        return tf.concat([*found, *rows, np.zeros(1)], 0)

    def flipped(self, modes: tf.Tensor, which: tf.Tensor, way: tf.Tensor, window: Any) -> Any:
        """The modes with one moved up or down, and a window that keeps it so.

        Points of the filter that coincide cross together.
        """
        low, high = window
        there = read((low + high) / 2, which)
        chosen = (self._twins == tf.gather(self._twins, which)) & (low <= there) & (there <= high)
        chosen &= modes == read(modes, which)
        modes = tf.where(chosen, tf.where(self._whole, modes + way, way), modes)
        return modes, choose(chosen, (-_INF, _INF), window)

    def timed(self, _: Any, belief: Belief) -> Belief:
        """The belief with a clock, which `cross` needs."""
        return belief._replace(clock=tf.zeros(2, tf.float64))

    def untimed(self, _: Any, belief: Belief) -> Belief:
        """The belief at the interval's end, where its clock no longer lags."""
        return belief._replace(clock=())

    def cross(self, context: Context, s: tf.Tensor, belief: Belief, crossing: Crossing) -> Belief:
        """The belief just after a crossing, given that just before it in a locked context.

        A change of the parameters moves the crossing. The belief and its clock move along, by a
        shift that is zero but has that derivative, and the rest of the interval is stretched to
        fit. The covariance passes through the saltation matrix: see Kong, Payne, Council and
        Johnson, "The salted Kalman filter", Automatica 131, 2021.
        """
        length = context[1].length
        rates = each(tf.stop_gradient, self._filter.rates(context, s, belief))
        argument, by_share, by_belief = self._slopes(context, s, belief, crossing.which)
        moved = each(lambda slope, rate: tf.reduce_sum(slope * rate), by_belief, rates[:2])
        speed = tf.stop_gradient(by_share + length * tf.add_n(moved))
        firm = speed / crossing.speed > _PLAUSIBLE
        shift = (tf.stop_gradient(argument) - argument) * length / tf.where(firm, speed, _INF)
        lag = belief.clock[0] + shift
        belief = each(lambda part, rate: part + shift * rate, belief, rates)
        belief = belief._replace(clock=tf.stack([lag, -lag / (length * (1 - s))]))

        after = self.locked(context, crossing.modes)
        # The unscented filter's points cross one by one, and so bend its covariance themselves.
        if self._points == 1 and "x" in self._laws[0].reads:
            _, by_share, (normal, _) = self._slopes(context, s, belief, crossing.which)
            f, f_after = (self._filter.drift(one, s, belief) for one in (context, after))
            speed = by_share / length + tf.reduce_sum(normal * f)
            normal = tf.where(firm, normal, _ZERO) / tf.where(firm, speed, np.float64(1))
            belief = _through(np.eye(f.shape[0]) + (f_after - f) * transpose(normal), belief)
        if self.has_impulses(context):
            rows, begun = after[1].modes.pieces, after[1].modes.pieces > context[1].modes.pieces
            piece = read(context[1].past.pieces, tf.cast(rows, tf.int32))
            begun &= (piece.rate > 0) | (context[0].delay > 0)  # `Filter.kick` gave the others.
            t, u = self._filter.inputs(after, s, belief)
            impulse = tf.where(begun, piece.impulse, _ZERO)[:, None]
            belief = self._filter.jump(context[0], t, u, impulse, belief)
        return belief

    def has_impulses(self, context: Context) -> bool:
        """Whether a crossing can move the state."""
        return self._filter.laws.is_delayed and tf.is_tensor(context[1].past.pieces.impulse)

    def _slopes(self, context: Context, s: tf.Tensor, belief: Belief, which: tf.Tensor) -> Any:
        """One argument, and its derivatives by the share of the interval and by (x, P)."""
        s, x, P = each(tf.identity, (s, belief.x, belief.P))
        with tf.GradientTape() as tape:
            tape.watch((s, x, P))
            arguments = self.arguments(context, s, belief._replace(x=x, P=P))
            argument = tf.reduce_sum(tf.where(tf.range(self.count) == which, arguments, _ZERO))
        zero = tf.UnconnectedGradients.ZERO
        return argument, *tape.gradient(argument, (s, (x, P)), unconnected_gradients=zero)


def _through(S: tf.Tensor, belief: Belief) -> Belief:
    return belief._replace(
        P=symmetric(product(S, belief.P, transpose(S))),
        Phi=product(S, belief.Phi) if tf.is_tensor(belief.Phi) else (),
        Q=symmetric(product(S, belief.Q, transpose(S))) if tf.is_tensor(belief.Q) else (),
    )
