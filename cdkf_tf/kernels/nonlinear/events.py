"""Cross an interval in steps of varying length, and end a step on each switch.

Within a step every switch keeps its mode, so the solver sees smooth equations. A step that shows
a crossing is taken again, up to that crossing. This is discontinuity locking: see Park and Barton,
"State event location in differential-algebraic models", ACM TOMACS 6, 1996.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.nonlinear import crossings
from cdkf_tf.kernels.nonlinear.calculus import choose, each, flat, nested, traced_once
from cdkf_tf.kernels.nonlinear.rk4 import ORDER, STABLE, STAGES, RungeKutta
from cdkf_tf.kernels.nonlinear.solver import CHATTERS, GAVE_UP, Context, Equations, Solved, Trial
from cdkf_tf.kernels.nonlinear.switches import Crossing, Switches
from cdkf_tf.kernels.nonlinear.system import TIME_ROUNDING, Control
from cdkf_tf.kernels.scan import read, stack_of, write
from cdkf_tf.runtime.compilation import pullback

Stepper = Callable[[Context, Any, Control], Trial]
"""Tries the context's whole interval as one step."""

# The usual control: Hairer, Nørsett and Wanner, "Solving ordinary differential equations I", II.4.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.1, 4.0
_FIRST_SHARE = 1 / 16
# As a share of the interval, this is 256 roundings. Such a step is taken whatever its error, which
# near a root of zero falls no faster than the state itself.
_SHORTEST = 2.0**-44
# A crossing is placed to this share of the tolerance, in units of a step.
_PLACING = 1e-3
# A switch chatters if it turns back this often in an interval, each time within so many placings.
_RETURNS, _AT_ONCE = 10, 100
# An argument that moved by no more than this many times its noise has not moved.
_UNMOVED = 8
# A crossing at less than this share of its speed over the step is only a touch.
_TOUCH = 3e-3
_TINY, _ALL = 1e-300, np.iinfo(np.int32).max
_ZERO, _ONE, _INF = np.float64(0), np.float64(1), np.float64(np.inf)


class Memory(NamedTuple):
    """What one interval passes to the next."""

    pace: tf.Tensor
    """The length of the next step, or 0 if there has been none."""
    modes: tf.Tensor
    window: tuple[tf.Tensor, tf.Tensor]
    """Where the switches' arguments were."""


class _Move(NamedTuple):
    """A step, or a crossing if its share is zero."""

    s: tf.Tensor
    share: tf.Tensor
    state: Any
    modes: tf.Tensor
    crossing: Crossing
    since: tf.Tensor
    """When the last crossing was."""


class _Turns(NamedTuple):
    """For each switch: when and which way it last crossed, and how often it went straight back."""

    s: tf.Tensor
    way: tf.Tensor
    returns: tf.Tensor


class _Walk(NamedTuple):
    """The way through an interval. Times are shares of it."""

    s: tf.Tensor
    state: Any
    memory: Memory
    aim: tf.Tensor
    """The step that would end on a crossing, or infinity."""
    zero_until: tf.Tensor
    """For each entry of the state, when it was last zero."""
    turns: _Turns
    work: tf.Tensor
    """The solver's steps, or a negative code."""
    moves: tf.Tensor
    trail: Any
    """The last moves, if they are kept."""


class EventSolver:
    """A Solver for equations with these switches.

    If it is `forgiving`, a switch that chatters keeps its mode for the rest of the interval, and
    the error is given as infinite.
    """

    def __init__(
        self, equations: Equations, switches: Switches, stepper: Stepper, *, forgiving: bool = False
    ) -> None:
        self._equations, self._switches = equations, switches
        self._stepper, self._forgiving = stepper, forgiving
        self._settled = traced_once(switches.settled)

    def start(self) -> Memory:
        """The memory at the start of a record."""
        zeros = tf.zeros(self._switches.count, tf.float64)
        return Memory(tf.constant(_ZERO), zeros, (zeros + 1, zeros))

    def __call__(
        self, context: Context, state: Any, least: tf.Tensor, control: Control, memory: Memory
    ) -> Solved:
        """Cross the interval in at least `least` steps."""
        walk = self._walk(context, state, least, control, memory)
        state = self._equations.lifted(self._switches.untimed, context, walk.state)
        chattered = tf.reduce_any(walk.turns.returns >= _RETURNS)
        return Solved(state, walk.work, tf.where(chattered, _INF, _ZERO), walk.memory)

    def _walk(
        self,
        context: Context,
        state: Any,
        least: tf.Tensor,
        control: Control,
        memory: Memory,
        trail: Any = (),
        most: Any = _ALL,
    ) -> _Walk:
        """Go to the interval's end, or make the `most` moves."""
        equations, length = self._equations, context[1].length
        state = equations.lifted(self._switches.timed, context, state)
        # The modes are those just before the interval, so a switch at its very start is crossed.
        plain, belief = equations.plain(context, state)
        before = -2 * _time_noise(context)
        modes = self._settled(plain, before, belief, memory.modes, memory.window)
        pace = tf.where(memory.pace > 0, memory.pace, _FIRST_SHARE * length)
        zeros = tf.zeros_like(modes)
        start = _Walk(
            tf.where(length > 0, _ZERO, _ONE),
            state,
            choose(length > 0, Memory(pace, modes, memory.window), memory),
            tf.constant(_INF),
            tf.zeros_like(flat(state)) - 1,
            _Turns(zeros - 1, zeros, zeros),
            tf.constant(0),
            tf.constant(0),
            trail,
        )
        longest = 1 / tf.cast(tf.maximum(least, 1), tf.float64)
        return tf.while_loop(
            lambda walk: (walk.s < 1) & (walk.work >= 0) & (walk.moves < most),
            lambda walk: (self._try(context, walk, longest, control, flat(state)),),
            (start,),
        )[0]

    def _try(
        self, context: Context, walk: _Walk, longest: tf.Tensor, control: Control, first: tf.Tensor
    ) -> _Walk:
        """Try a step. Then take it, or cross a switch at its start, or choose a shorter one."""
        s, state, (pace, modes, _) = walk[:3]
        length, switches = context[1].length, self._switches
        wish = tf.clip_by_value(pace / length, _SHORTEST, longest)
        share = tf.minimum(wish, walk.aim)
        last = s + share >= 1 - _SHORTEST
        share = tf.where(last, 1 - s, share)
        locked = switches.locked(context, modes)
        trial = self._stepper((locked[0], locked[1].part(s, share)), state, control)
        end = nested(trial.path[-1], state)

        # An entry that starts at zero has no size yet, so it is credited with a steady growth.
        zero_until = tf.where(flat(state) == 0, s, walk.zero_until)
        size = flat(self._equations.scales(locked, state, end)) + tf.abs(flat(state))
        size /= tf.minimum(s + share - zero_until, 1)
        error = tf.sqrt(tf.reduce_sum(tf.square(trial.error / size))) / control.tolerance

        reach = trial.explicit * self._equations.stiffness(locked, s, state) * share * length
        error = tf.maximum(error, tf.square(tf.square(reach / STABLE)))

        arguments, noise = self._watch(locked, s, share, state, trial, first)
        low, high = switches.bounds(self._equations.plain(context, state)[0], modes)
        if self._forgiving:
            low, high = choose(walk.turns.returns < _RETURNS, (low, high), (-_INF, _INF))
        seen = crossings.sight(arguments, noise, low, high)
        sound = tf.math.is_finite(error + tf.reduce_sum(trial.path))
        error = tf.where(sound, tf.maximum(error, seen.error), _INF)
        shortest = share <= 2 * _SHORTEST
        good = (error <= 1) | (shortest & sound)

        placing = tf.maximum(_PLACING * control.tolerance * wish, _SHORTEST)
        crosses = good & seen.crossed & (seen.share * share <= placing)
        taken = good & ~crosses & ((1 - seen.share) * share <= placing)
        aim = tf.where(good & ~crosses & ~taken, seen.share * share + placing / 2, _INF)
        apt = share * tf.maximum(_SAFETY * error ** (-1 / ORDER), _MOST_SHRINKING)
        # A step that was cut short tells little of a longer one.
        apt = tf.where(good & (share < wish), tf.maximum(apt, wish), apt)
        pace = tf.where(good & ~taken, wish, tf.minimum(apt, _MOST_GROWTH * wish)) * length
        here = tf.where(taken, arguments[-1], arguments[0])
        window = here - _UNMOVED * noise, here + _UNMOVED * noise

        speed = _TOUCH * seen.rise / share
        after, crossing = tf.cond(
            crosses,
            lambda: self._cross(context, s, state, Crossing(seen.which, speed, modes), window),
            lambda: (choose(taken, end, state), Crossing(seen.which, speed, modes)),
        )
        turned = crosses & (tf.range(switches.count) == seen.which)
        turns, way = walk.turns, tf.sign(speed)
        back = (turns.way == -way) & (s - turns.s <= _AT_ONCE * placing)
        turns = choose(turned, _Turns(s, way, turns.returns + tf.cast(back, tf.float64)), turns)

        work = walk.work + trial.steps
        work = tf.where((work > control.max_steps) | (shortest & ~sound), GAVE_UP, work)
        if not self._forgiving:
            work = tf.where(tf.reduce_any(turns.returns >= _RETURNS), CHATTERS, work)
        trail = walk.trail
        if trail:
            move = _Move(
                s, tf.where(taken, share, _ZERO), state, modes, crossing, tf.reduce_max(turns.s)
            )
            trail = write(trail, walk.moves % trail.s.shape[0], move)
        return _Walk(
            tf.where(taken, tf.where(last, _ONE, s + share), s),
            after,
            Memory(pace, crossing.modes, window),
            aim,
            zero_until,
            turns,
            work,
            walk.moves + tf.cast(taken | crosses, tf.int32),
            trail,
        )

    def _watch(
        self, locked: Context, s: tf.Tensor, share: tf.Tensor, state: Any, trial: Trial, first: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The arguments at the step's nodes, and how far the solver's own noise moves them."""
        begin = flat(state)
        # Unequal weights, so that no difference of two states hides its noise.
        shake = np.cos(2.4 * np.arange(begin.shape[0])) * (tf.abs(trial.path[-1]) + tf.abs(first))
        points = tf.concat([begin[None], trial.path, [trial.path[-1] + trial.noise * shake]], 0)
        times = s + share * np.append(crossings.NODES, 1)
        count = points.shape[0]
        times += _time_noise(locked) * (np.arange(count) == count - 1)

        def look(i: tf.Tensor, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            context, belief = self._equations.plain(locked, nested(read(points, i), state))
            return i + 1, write(rows, i, self._switches.arguments(context, read(times, i), belief))

        blank = tf.zeros((count, self._switches.count), tf.float64)
        rows = tf.while_loop(lambda i, _: i < count, look, (0, blank))[1]
        return rows[:-1], tf.abs(rows[-1] - rows[-2]) + _TINY

    def _cross(
        self, context: Context, s: tf.Tensor, state: Any, crossing: Crossing, window: Any
    ) -> tuple[Any, Crossing]:
        """The state after a crossing, and the crossing with the modes that it leads to."""
        equations, switches = self._equations, self._switches
        locked, (plain, belief) = (
            switches.locked(context, crossing.modes),
            equations.plain(context, state),
        )
        modes, window = switches.flipped(
            crossing.modes, crossing.which, tf.sign(crossing.speed), window
        )
        crossing = crossing._replace(modes=self._settled(plain, s, belief, modes, window))
        state = equations.lifted(
            lambda context, belief: switches.cross(context, s, belief, crossing), locked, state
        )
        if switches.has_impulses(context):
            belief = equations.plain(context, state)[1]
            crossing = crossing._replace(
                modes=self._settled(plain, s, belief, crossing.modes, window)
            )
        return state, crossing

    def trail_for(self, state: Any, capacity: int) -> Any:
        """Room for `backward`."""
        zero, modes = tf.constant(_ZERO), self.start().modes
        state = self._switches.timed(None, state)
        move = _Move(zero, zero, state, modes, Crossing(tf.constant(0), zero, modes), zero)
        return stack_of(move, capacity)

    def backward(
        self,
        context: Context,
        given: tuple[Any, Any, Any, Any],
        cotangents: Any,
        trail: Any,
        *,
        align: bool,
    ) -> tuple[tuple[Any, Any], Any]:
        """As `RungeKutta.backward`, for the RK4 steps that a call with the `given` arguments takes.

        The interval is crossed again, once for each trail full of moves. With `align`, the steps
        move along with the nearest crossing, since a root has no slope there.
        """
        switches, capacity = self._switches, trail.s.shape[0]
        method = RungeKutta(self._equations, unrolled=False)

        def undo(i: tf.Tensor, trail: Any, by: Any, ahead: Any) -> tuple[Any, Any]:
            move = read(trail, i % capacity)
            state = move.state._replace(Phi=())
            constants, interval = locked = switches.locked(context, move.modes)
            part, steps = interval.part(move.s, move.share), tf.cast(move.share > 0, tf.int32)
            by = method.backward((constants, part), state, steps, by, stack_of(state, STAGES))[0]
            crossing, wanted = move.crossing, move.share == 0
            if align:
                arguments = switches.arguments(locked, move.s, state)
                met = (crossing.which, move.s, read(arguments, crossing.which))
                which, s, level = ahead = choose(wanted, met, ahead)
                speed = (level - read(arguments, which)) / (s - move.s)
                crossing = choose(wanted, crossing, Crossing(which, speed, move.modes))
                wanted |= (s > move.s) & (speed != 0) & (s - move.s < move.s - move.since)

            def through_crossing() -> Any:
                by_state, by_constants = pullback(
                    lambda inputs: switches.cross(
                        (inputs[1], interval), move.s, inputs[0], crossing
                    ),
                    (state, constants),
                    by[0],
                )
                return by_state, each(tf.add, by[1], by_constants)

            return tf.cond(wanted, through_crossing, lambda: tuple(by)), ahead

        def undo_trail(most: tf.Tensor, trail: Any, by: Any, ahead: Any) -> Any:
            walk = self._walk(context, *given, trail, most)
            # A trial that was no move may have overwritten the oldest entry.
            lowest = tf.maximum(walk.moves - capacity + 1, 0)
            _, by, ahead = tf.while_loop(
                lambda i, *_: i >= lowest,
                lambda i, *rest: (i - 1, *undo(i, walk.trail, *rest)),
                (walk.moves - 1, by, ahead),
            )
            return lowest, walk.trail, by, ahead

        by = switches.timed(None, cotangents[0]), cotangents[1]
        nothing_ahead = tf.constant(0), tf.constant(-_ONE), tf.constant(_ZERO)
        start = (_ALL, trail, by, nothing_ahead)
        _, trail, by, _ = tf.while_loop(lambda most, *_: most > 0, undo_trail, start)
        return (switches.untimed(None, by[0]), by[1]), trail


def _time_noise(context: Context) -> tf.Tensor:
    """The rounding of a time, as a share of the interval. It covers the interval's margin."""
    interval = context[1]
    return TIME_ROUNDING * (tf.math.divide_no_nan(tf.abs(interval.first), interval.length) + 2)
