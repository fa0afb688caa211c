"""The mean and covariance of a reading's features given that reading, by quadrature."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.kalman import LOG_2PI
from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.readings import quadrature
from cdkf_tf.kernels.readings.family import NEVER, ONE, ZERO, Family, Notes
from cdkf_tf.kernels.readings.outputs import Output, Seen, Setting, arguments_of

# Each feature gets this share of the variance with which a reading tells it. That changes ln L in
# the thirteenth digit, and gives its derivative by a variance of zero to about three.
_JITTER = 1e-13
# Rounding may leave a covariance indefinite by this share of its diagonal.
_INDEFINITE = 1e-13
# The lines side by side, for two features and for more.
_LINES = {2: 9}
_MOST_LINES = 25


class Match(NamedTuple):
    """Given a reading, w = W (features - their mean) has this mean and covariance."""

    log_chance: tf.Tensor
    W: tf.Tensor
    weight: Any
    """The inverse of w's variance before the reading."""
    mean: tf.Tensor
    cov: tf.Tensor
    """With what was added to that variance."""


def match(
    output: Output,
    setting: Setting,
    seen: Seen,
    mean: tf.Tensor,
    S: tf.Tensor,
    flat: Any = None,
    notes: Notes | None = None,
) -> Match:
    """For features that are N(mean, S), and wholly unknown along the column `flat`, if any."""
    shortcut, notes = output.family.shortcut, notes or Notes()
    plain = seen.side is None and flat is None
    if shortcut and shortcut.link == output.link and (plain or shortcut.is_closed):
        arguments = arguments_of(output, setting, [tf.zeros((), tf.float64)], seen)
        variance = S[0, 0]
        if flat is not None:  # A reading of a diffuse state may be exact, and S zero.
            variance = tf.where(flat[0, 0] == 0, variance, np.float64(1e6))
        options = {} if shortcut.is_closed else {"notes": notes}
        found = shortcut.solve(seen.y, seen.side, mean[0, 0], variance, *arguments, **options)
        e, R = (tf.reshape(one, (1, 1)) for one in (found.e, found.R))
        return Match(found.log_chance, tf.ones((1, 1), tf.float64), 1 / found.B, e, R)
    return _by_quadrature(output, setting, seen, mean, S, flat, notes)


def _by_quadrature(
    output: Output,
    setting: Setting,
    seen: Seen,
    mean: tf.Tensor,
    S: tf.Tensor,
    flat: Any,
    notes: Notes,
) -> Match:
    family, d = output.family, mean.shape[0]
    is_flat = tf.constant(False) if flat is None else tf.reduce_any(flat != 0)
    T, W, jitter = _axes(output, setting, seen, mean, S, flat)
    across, shares = quadrature.normal_rule(d - 1, _LINES.get(d, _MOST_LINES))
    feet = mean + product(T[:, 1:], tf.constant(across)) if d > 1 else mean
    prior = tf.where(is_flat, ZERO, np.float64(0.5))

    def arguments(z: tf.Tensor, feet: tf.Tensor = feet) -> list[tf.Tensor]:
        feet = feet if feet.shape.rank == 3 else feet[:, :, None]
        return arguments_of(output, setting, [feet[i] + T[i, 0] * z for i in range(d)], seen)

    def height(z: tf.Tensor) -> tf.Tensor:
        return (family.guide or family.log_density)(seen.y, *arguments(z)) - prior * tf.square(z)

    def lay_out() -> tuple[Any, Any]:
        centre, width = notes(lambda: quadrature.peak(height, len(shares)))
        kinks = []
        if family.edges:
            here, there = (arguments(z)[family.location] for z in (centre, centre + width))
            kinks = [centre + width * (edge - here) / (there - here) for edge in family.edges]
        return quadrature.panels(centre, width, kinks, is_flat)

    # The integral does not depend on where its nodes lie, so they carry no gradient.
    z, lengths = map(tf.stop_gradient, lay_out())
    first = [tf.stop_gradient(one) for one in arguments(z)]
    held = _log_chances(family, seen, first) + tf.zeros_like(z)
    sound = tf.math.is_finite(held + sum(first))
    score = tf.where(sound, held - prior * tf.square(z), NEVER)
    best = score == tf.reduce_max(score)
    place = tf.constant(np.arange(z.shape.num_elements(), dtype=float).reshape(z.shape))
    best &= place == tf.reduce_max(tf.where(best, place, ZERO))

    # A node where the arguments are undefined would send NaN into the gradient. It is evaluated
    # at the best node in its place, and its weight is what `held` says.
    def moved(nodes: tf.Tensor) -> tf.Tensor:
        return tf.where(sound, nodes, tf.reduce_sum(tf.where(best, nodes, ZERO), (-2, -1), True))

    safe = arguments(moved(z), moved(feet[:, :, None]) if d > 1 else feet)
    logs = _log_chances(family, seen, safe)
    logs = tf.where(sound, logs, tf.where(tf.math.is_finite(held), held, NEVER))
    logs -= prior * tf.square(z)
    top = tf.stop_gradient(tf.reduce_max(logs))
    weights = tf.exp(logs - top) * lengths * shares[:, None]
    total = tf.reduce_sum(weights)
    points = [z, *(tf.constant(row[:, None]) for row in across)]
    means, cov = _moments(points, weights / total)
    cov += product(W * transpose(jitter), transpose(W))
    return Match(top + tf.math.log(total) - LOG_2PI / 2, W, ONE, means, cov)


def _log_chances(family: Family, seen: Seen, arguments: list[tf.Tensor]) -> tf.Tensor:
    """`outputs.log_chance` at many nodes, where a tail costs too much to be worked out in vain.

    That one cannot branch, as `engines/wide` runs it on many readings side by side.
    """
    if seen.side is None:
        return family.log_density(seen.y, *arguments)
    return tf.cond(
        seen.side == 0,
        lambda: family.log_density(seen.y, *arguments),
        lambda: family.log_tail(seen.y, seen.side, *arguments),
    )


def _moments(points: Sequence[tf.Tensor], weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    means = [tf.reduce_sum(weights * one) for one in points]
    centred = [one - mean for one, mean in zip(points, means, strict=True)]
    cov = [[tf.reduce_sum(weights * (a * b)) for a in centred] for b in centred]
    return tf.stack(means)[:, None], tf.stack(cov)


def _axes(
    output: Output, setting: Setting, seen: Seen, mean: tf.Tensor, S: tf.Tensor, flat: Any
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """T with T Tᵀ = S + jitter, its inverse, and that jitter.

    The first column leads along `flat`, or else to where the location changes most.
    """
    family, d = output.family, mean.shape[0]
    features = tf.unstack(mean[:, 0])
    with tf.GradientTape() as tape:
        tape.watch(features)
        arguments = arguments_of(output, setting, features, seen)
    slope = tape.gradient(arguments[family.location], features, unconnected_gradients="zero")
    slope = tf.stack(slope)[:, None]
    information = tf.square(slope) / family.blur(*arguments)
    information = tf.where(tf.math.is_finite(information), information, ZERO)
    jitter = _JITTER / (information + 1 / (1 + tf.abs(mean))) + _INDEFINITE * tf.abs(diagonal(S))
    jitter = tf.stop_gradient(jitter)
    S += jitter * np.eye(d)
    if flat is not None:
        S += flat * transpose(flat)
    L, inverse = root_and_inverse(S)
    if d == 1:
        return L, inverse, jitter
    lead = product(transpose(L), tf.where(tf.math.is_finite(slope), slope, ZERO))
    if flat is not None:
        lead = tf.where(tf.reduce_any(flat != 0), product(inverse, flat), lead)
    lead = tf.where(tf.reduce_sum(tf.square(lead)) > 1e-200, lead, np.eye(d, 1))
    # Householder's reflection takes the first axis there.
    size = tf.sqrt(tf.reduce_sum(tf.square(lead)))
    v = lead / size + tf.where(lead[0, 0] < 0, -np.eye(d, 1), np.eye(d, 1))
    turn = np.eye(d) - 2 * v * transpose(v) / tf.reduce_sum(tf.square(v))
    return product(L, turn), product(turn, inverse), jitter


def root_and_inverse(S: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Cholesky's factor of a small positive definite matrix, and its inverse."""
    d = S.shape[0]
    residuals, columns, rows = tf.eye(d, dtype=tf.float64), [], []
    for j in range(d):
        weight = tf.math.rsqrt(S[j, j])
        columns.append(S[:, j : j + 1] * weight * (np.arange(d)[:, None] >= j))
        rows.append(residuals[j : j + 1] * weight)
        S -= columns[-1] * transpose(columns[-1])
        residuals -= columns[-1] * rows[-1]
    return tf.concat(columns, 1), tf.concat(rows, 0)
