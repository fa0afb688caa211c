"""The walk of a smooth nonlinear model: the extended filter, with one RK4 step in each turn."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.wide.scalars import VARIES, Entries, NotScalarError, Scalars
from cdkf_tf.engines.wide.table import Form
from cdkf_tf.engines.wide.walk import Place
from cdkf_tf.kernels.linalg import diagonal, symmetric, transpose
from cdkf_tf.kernels.nonlinear.calculus import each, nested
from cdkf_tf.kernels.nonlinear.likelihood import updated
from cdkf_tf.kernels.nonlinear.moments import Constants, Filter
from cdkf_tf.kernels.nonlinear.system import Belief, Interval, Steps, event_of
from cdkf_tf.kernels.stepping import size_of


class NonlinearWalk:
    """See `Walk`. Its strains are those of `rk4`, for each mean and each variance."""

    divides = True

    def __init__(self, course: Course, form: Form) -> None:
        if not course.counts_steps or course.method.filter != "ekf":
            raise NotScalarError("the solver chooses its steps, or the filter has sigma points")
        self._filter, self._form = Filter(course.laws, "ekf"), form
        self._shapes: tuple[Any, ...] = ()
        self._begin = Scalars(self._constants, course.structure.parameters.values.size)
        sizes = map(size_of, self._shapes)
        self._turn = Scalars(self._filtered, *sizes, form.size, len(Place._fields))

    def _constants(self, values: tf.Tensor) -> tuple[Any, ...]:
        both, declared = self._filter.begin(values), self._filter.laws.declared(values)
        self._shapes = each(tf.TensorSpec.from_tensor, both)
        covariances = tf.nest.flatten((declared.x0_cov, declared.w_cov, declared.v_cov))
        return *both, [one * (1 - np.eye(one.shape[0])) for one in covariances]

    def _rates(self, constants: Constants, interval: Interval, s: float, belief: Belief) -> Belief:
        t, u = interval.at(s)
        f, F = self._filter.laws.drift(t, belief.x, u, constants.values)
        spreading = F @ belief.P
        W = symmetric(self._filter.intensity(constants, t, belief, u))
        return Belief(f, spreading + transpose(spreading) + W)

    def _filtered(self, *vectors: tf.Tensor) -> tuple[Any, ...]:
        constants, belief = map(nested, vectors[:2], self._shapes)
        (time, length, sample, marks), place = (
            self._form.row(vectors[2]),
            Place(*tf.unstack(vectors[3])),
        )
        equations = self._filter
        sample = sample._replace(y=sample.y * place.closes, observed=sample.observed * place.closes)
        marks = marks._replace(is_row=marks.is_row * place.closes)
        event = event_of(
            Steps(time, length, sample, (), marks), equations.laws.r, self._form.order, ()
        )
        if tf.is_tensor(event.impulse):
            event = event._replace(impulse=event.impulse * place.opens)
        start = equations.kick(constants, event, belief)
        interval = event.interval.part(place.begin, place.share)
        h, k = interval.length, [self._rates(constants, interval, 0.0, start)]
        for s in (0.5, 0.5, 1.0):
            point = each(lambda value, rate, s=s: value + s * h * rate, start, k[-1])
            k.append(self._rates(constants, interval, s, point))
        prior = each(lambda z, a, b, c, d: z + h / 6 * (a + d + 2 * (b + c)), start, *k)
        strain = each(lambda a, _, c, d: h * (a - 2 * c + d), *k)
        after, chi = updated(equations, constants, event, prior)
        variances = tf.abs(diagonal(prior.P))
        strains = tf.abs(strain.x), tf.abs(diagonal(strain.P))
        sizes = tf.abs(start.x) + tf.abs(prior.x) + tf.sqrt(variances), variances
        return after, chi, strains, sizes

    def begin(self, values: Entries, *, only_pattern: bool) -> list[Entries]:
        run = Scalars.pattern if only_pattern else Scalars.__call__
        constants, state, correlations = run(self._begin, values)
        if not all(isinstance(one, float) for one in correlations):
            raise NotScalarError("a correlation varies, and may leave its bounds")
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
        return run(self._turn, constants, state, row, place)

    def cost(self, constants: Entries, state: Entries, row: Entries) -> int:
        return self._turn.cost(constants, state, row, [VARIES] * len(Place._fields))
