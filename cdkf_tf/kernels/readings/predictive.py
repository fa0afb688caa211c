"""The distribution of the readings where the signals are normal, for rows of such cases."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.readings import quadrature
from cdkf_tf.kernels.readings.angle import wrapped
from cdkf_tf.kernels.readings.family import TINY, ZERO
from cdkf_tf.kernels.readings.matching import match, root_and_inverse
from cdkf_tf.kernels.readings.outputs import Output, Seen, Setting, arguments_of, log_chance_at
from cdkf_tf.kernels.readings.update import linear_features
from cdkf_tf.kernels.scan import Step, scan

_NODES = 256


class Case(NamedTuple):
    """What one reading's distribution depends on, or a stack of them."""

    setting: Setting
    mean: Any
    cov: Any
    """These two are of the signals."""
    variance: Any
    """What `y_sd` adds."""


class Described(NamedTuple):
    """A reading's moments."""

    mean: Any
    variance: Any
    slope: Any
    """Of its regression on the signals, flat."""
    reach: Any
    """AᵀA, where A is the features' slope by the signals."""


def each(
    function: Callable[..., Any], output: Output, rows: tuple[Any, ...], count: tf.Tensor
) -> Any:
    """`function(output, *row)` for the first `count` rows, stacked."""

    def one(state: Any, _: Any, __: Any, row: tuple[Any, ...]) -> Step:
        case, *rest = row
        t, span, u, values = case.setting
        setting = Setting(t, span, tf.unstack(u), tf.unstack(values))
        return Step(state, emit=function(output, case._replace(setting=setting), *rest))

    return scan(one, (), count, data=rows).emit


def log_tail(output: Output, case: Case, y: tf.Tensor, side: tf.Tensor) -> tf.Tensor:
    """The log chance that the reading lies on that side of y."""
    seen, found = Seen(y, side, case.variance), linear_features(output, case.setting, case.mean)
    if found is None:
        return log_chance_at(output, case.setting, tf.unstack(case.mean[:, 0]), seen)
    features, A = found
    return match(
        output, case.setting, seen, features, product(A, case.cov, transpose(A))
    ).log_chance


def describe(output: Output, case: Case) -> Described:
    """By Gauss–Hermite nodes, of which those that leave the arguments undefined are dropped."""
    q, family, seen = case.mean.shape[0], output.family, Seen(None, None, case.variance)
    found = linear_features(output, case.setting, case.mean)
    if found is None:
        mean, variance = family.moments(*arguments_of(output, case.setting, [], seen))
        return Described(mean, variance, tf.zeros(q, tf.float64), tf.zeros((q, q), tf.float64))
    features, A = found
    d, S = features.shape[0], product(A, case.cov, transpose(A))
    L, inverse = root_and_inverse(S + (1e-13 * tf.abs(diagonal(S)) + TINY) * np.eye(d))
    z, weights = quadrature.normal_rule(d, _NODES)
    nodes = features + product(L, tf.constant(z))
    means, variances = family.moments(*arguments_of(output, case.setting, tf.unstack(nodes), seen))
    at_mean = family.moments(*arguments_of(output, case.setting, tf.unstack(features), seen))[0]
    at_mean = tf.reduce_sum(tf.where(tf.math.is_finite(at_mean), at_mean, ZERO))
    offsets = means - at_mean + np.zeros(weights.size)
    if family.period and output.link != "linear":
        offsets = wrapped(offsets)
    sound = ~tf.math.is_nan(offsets + variances)
    weights = tf.where(sound, weights, ZERO)
    weights /= tf.reduce_sum(weights)
    offsets, variances = (tf.where(sound, one, ZERO) for one in (offsets, variances))
    shift = tf.reduce_sum(weights * offsets)
    mean = wrapped(at_mean + shift) if family.period else at_mean + shift
    variance = tf.reduce_sum(weights * (variances + tf.square(offsets - shift)))
    by_z = tf.reduce_sum(weights * (offsets - shift) * z, 1)[None]
    return Described(mean, variance, product(by_z, inverse, A)[0], product(transpose(A), A))
