"""The update for readings of any kind: the state gets the exact mean and covariance given each.

This is assumed-density filtering (Maybeck, 1982; Minka, 2001). The readings of one sample are
taken in turn, and are independent given the signals.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import diffuse
from cdkf_tf.kernels.linalg import product, symmetric, transpose
from cdkf_tf.kernels.readings.family import ONE, ZERO, Notes
from cdkf_tf.kernels.readings.matching import match
from cdkf_tf.kernels.readings.outputs import (
    Output,
    Readings,
    Seen,
    Setting,
    arguments_of,
    log_chance_at,
)

_each = tf.nest.map_structure


class Estimate(NamedTuple):
    """The state is x + U δ + N(0, P), where nothing is known of δ."""

    x: tf.Tensor
    P: tf.Tensor
    U: Any = ()
    """n×n, or () without a diffuse start."""
    unknown: Any = ()
    """Its `diffuse.Unknown`."""


class Marks(NamedTuple):
    """What readings need of a step beyond its Sample, or a stack of them."""

    t: Any
    span: Any
    """The time since the row before."""
    is_row: Any
    """1 if the totals start again here, else 0."""
    side: Any
    """m×1, as in a Seen, or () if no reading is at a limit."""


class Signals(NamedTuple):
    """The signals are mean + H (the state's error) + N(0, R)."""

    mean: tf.Tensor
    H: tf.Tensor
    R: tf.Tensor


class Updated(NamedTuple):
    """What one more sample does."""

    state: Estimate
    chi: tf.Tensor
    """NaN if a reading meets more diffuse directions than it can fix."""
    log_chances: tf.Tensor
    """m×1: each reading's part of -chi, or NaN if it does not count."""
    before: tuple[tf.Tensor, tf.Tensor]
    """The signals' mean and covariance just before each reading, stacked."""


def update(
    readings: Readings,
    setting: Setting,
    state: Estimate,
    signals: Signals,
    sample: Any,
    side: Any,
    notes: Notes | None = None,
) -> Updated:
    """Condition on a sample, which has `y`, `observed` and `variance` as a Sample has them."""
    n, H = state.x.shape[0], signals.H
    if readings.is_noisy:  # The noise joins the state, as readings may share it.
        q = H.shape[0]
        H = tf.concat([H, np.eye(q)], 1)
        P = tf.pad(state.P, [[0, q], [0, q]]) + tf.pad(signals.R, [[n, 0], [n, 0]])
        U = tf.pad(state.U, [[0, q], [0, 0]]) if tf.is_tensor(state.U) else ()
        state = Estimate(tf.pad(state.x, [[0, q], [0, 0]]), P, U, state.unknown)
    origin, chi, logs, before = state.x, tf.zeros((), tf.float64), [], []
    for j, output in enumerate(readings.outputs):
        mean = signals.mean + product(H, state.x - origin) if j else signals.mean
        before.append((mean, product(H, state.P, transpose(H))))
        observed = sample.observed[j, 0] > 0
        seen = Seen(
            tf.where(observed, sample.y[j, 0], ONE),
            side[j, 0] if tf.is_tensor(side) else None,
            sample.variance[j, 0] if sample.variance.shape[0] else None,
        )
        state, term, counts = _take(
            readings, output, observed, seen, (setting, state, mean, H), notes
        )
        chi += term
        logs.append(tf.where(counts, -tf.stop_gradient(term), np.float64(np.nan)))
    U = state.U[:n] if tf.is_tensor(state.U) else ()
    return Updated(
        Estimate(state.x[:n], state.P[:n, :n], U, state.unknown),
        chi,
        tf.stack(logs)[:, None],
        _each(lambda *parts: tf.stack(parts), *before),
    )


def restart(readings: Readings, state: Any, is_row: Any, offset: Any = ZERO) -> Any:
    """The state, or anything else with x and P, with its totals back at zero if `is_row` is 1.

    `offset` is a column with what the totals hold beyond their states.
    """
    if not readings.totals:
        return state
    n = state.x.shape[0]
    keep = 1 - is_row * (np.arange(n)[:, None] >= n - readings.totals)
    state = state._replace(
        x=state.x * keep - (1 - keep) * offset, P=state.P * keep * transpose(keep)
    )
    if tf.is_tensor(getattr(state, "U", ())):
        unknown = state.unknown._replace(whole=state.unknown.whole * keep)
        state = state._replace(U=state.U * keep, unknown=unknown)
    return state


def linear_features(output: Output, setting: Setting, mean: tf.Tensor) -> Any:
    """A reading's features at the signals' mean and their slopes, or None if it has none."""
    signals = tf.unstack(mean[:, 0])
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(signals)
        features = output.features(setting, signals)
    if not features:
        return None
    slopes = [tape.gradient(one, signals, unconnected_gradients="zero") for one in features]
    return tf.stack(features)[:, None], tf.stack(slopes)


def _felt_only_if(condition: tf.Tensor, inputs: Any) -> Any:
    return _each(lambda one: tf.where(condition, one, tf.stop_gradient(one)), inputs)


def _take(
    readings: Readings, output: Output, observed: tf.Tensor, seen: Seen, inputs: Any, notes: Any
) -> tuple[Estimate, tf.Tensor, tf.Tensor]:
    """The state given one reading, its term of chi, and whether it counts."""
    state = inputs[1]
    setting, _, mean, H = felt = _felt_only_if(observed, inputs)
    found = None if readings.is_certain else linear_features(output, setting, mean)
    if found is None:
        log = log_chance_at(output, setting, tf.unstack(mean[:, 0]), seen)
        return state, tf.where(observed, -log, ZERO), observed
    features, A, own = found[0], product(found[1], H), felt[1]
    flat, used, counts, fault = None, observed, observed, ZERO
    if tf.is_tensor(state.U):
        shows, direction, rest, stuck = _diffuse_part(own, A)
        fixes = shows & _has_a_peak(
            output, seen, arguments_of(output, setting, tf.unstack(features[:, 0]), seen)
        )
        used, counts = observed & (fixes | ~shows), observed & ~shows
        fault = tf.where(observed & fixes & stuck, np.float64(np.nan), ZERO)
        setting, own, features, A = _felt_only_if(used, (setting, own, features, A))
        flat = tf.where(fixes, product(A, direction), ZERO)

    PA = product(own.P, transpose(A))
    found = match(output, setting, seen, features, product(A, PA), flat, notes)
    W, K = product(found.W, A), product(PA, transpose(found.W)) * found.weight
    after = state
    if flat is not None:
        along = direction / tf.where(fixes, product(W[:1], direction), ONE)
        K = tf.where(fixes & (np.arange(K.shape[1]) == 0), along, K)
        unknown = state.unknown._replace(left=state.unknown.left - tf.cast(fixes, tf.float64))
        after = state._replace(U=tf.where(fixes, rest, state.U), unknown=unknown)
    # Joseph's form, as in `kalman.update`.
    P = own.P - product(K, product(W, own.P))
    P -= product(product(P, transpose(W)) - product(K, found.cov), transpose(K))
    after = after._replace(x=own.x + product(K, found.mean), P=symmetric(P))
    after = _each(lambda a, b: tf.where(used, a, b), after, state)
    return after, tf.where(counts, -found.log_chance, fault), counts


def _diffuse_part(state: Estimate, A: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Whether δ shows in the features, and the direction of the state that it moves with them.

    Also U without that direction, and whether δ shows even then.
    """
    rows, n = product(A, state.U), state.U.shape[1]
    floor, left = diffuse.floor(state.unknown, tf.stop_gradient(A[:, :n])), state.unknown.left
    each = diffuse.depends(rows, floor, left)
    shows = tf.reduce_any(each)
    first = each & (tf.cumsum(tf.cast(each, tf.float64)) == 1)
    h = tf.where(shows, tf.reduce_sum(tf.where(first, rows, ZERO), 0, True), np.eye(1, n))
    direction = product(state.U, transpose(h)) / tf.reduce_sum(tf.square(h))
    rest = state.U - direction * h
    return shows, direction, rest, tf.reduce_any(diffuse.depends(product(A, rest), floor, left))


def _has_a_peak(output: Output, seen: Seen, arguments: list[tf.Tensor]) -> tf.Tensor:
    """Whether a reading bounds the location on both sides, as a limit or a count of 0 does not."""
    family, found = output.family, tf.constant(True) if seen.side is None else seen.side == 0
    for edge in family.edges:
        at_edge = [
            *arguments[: family.location],
            np.float64(edge),
            *arguments[family.location + 1 :],
        ]
        found &= seen.y != family.moments(*at_edge)[0]
    return found
