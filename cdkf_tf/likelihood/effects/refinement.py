"""Where each case's nodes are to lie, and how many they must be."""

import copy
from typing import NamedTuple

import numpy as np

from cdkf_tf.likelihood.effects.conditional import Joint
from cdkf_tf.likelihood.effects.integral import Integrals, integrate, nodes_of
from cdkf_tf.likelihood.effects.modes import Modes, times
from cdkf_tf.likelihood.effects.rules import rules_for
from cdkf_tf.support.arrays import Array

IMBALANCE = 10
"""The imbalance of a rule of q nodes is about 2 q times its error, so about this many times."""

# Whatever the tolerance, a finer rule is taken if it gains this much in ln L for each of its nodes.
# That mostly leaves an error of some 1e-5 in a record, at a cost in proportion to the records.
_WORTH_A_NODE = 3e-7
# Without a tolerance to keep, a mode gets at most so many nodes. With five effects or more that
# leaves errors of some 1e-3 in a record, which change little from one point to the next.
MOST_NODES = 2500
# With fewer effects, it gets at most this many times the square of their number.
_NODES_BY_SQUARE = 100
# The difference from a finer rule is only an estimate, so it must be this share of the tolerance.
MARGIN = 1 / 3
# Nodes whose mean and sds are within this share of an sd of the integrand's stay where they are.
_MATCHED = 0.1
# A round changes an sd by at most this factor, and so many rounds can make up for a kink.
_RESCALING, _ROUNDS = 3.0, 12


def matched(joint: Joint, modes: Modes) -> Modes:
    """The modes, each moved to the mean and covariance of its share (Naylor and Smith, 1982).

    The curvature at the top misleads where the integrand is skew, or has a kink.
    """
    rules, modes = rules_for(joint.effects.size), modes.take(np.arange(modes.case.size))
    levels, going = np.full(len(joint.records), rules.usual), np.arange(modes.case.size)
    for _ in range(_ROUNDS):
        mean, cov = _moments(joint, modes.take(going), levels)
        sds = np.sqrt(np.abs(np.linalg.eigvalsh(cov)))
        off = np.maximum(np.abs(mean).max(1), np.abs(sds - 1).max(1)) > _MATCHED
        rows, factor = going[off], modes.factor[going[off]]
        variances, axes = np.linalg.eigh(cov[off])
        half = factor @ axes * np.sqrt(np.clip(variances, _RESCALING**-2, _RESCALING**2))[:, None]
        axes, sds, _ = np.linalg.svd(half)
        modes.at[rows] += times(factor, mean[off])
        modes.factor[rows], modes.root[rows] = (
            axes * sds[:, None] @ axes.mT,
            axes / sds[:, None] @ axes.mT,
        )
        modes.height[rows] += np.log(sds).sum(1) - modes.log_volume[rows]
        modes.log_volume[rows] = np.log(sds).sum(1)
        going = np.flatnonzero(np.isin(modes.case, modes.case[rows]))
        if not going.size:
            break
    return modes


def _moments(joint: Joint, modes: Modes, levels: np.ndarray) -> tuple[Array, Array]:
    """Of each mode's share, in units of its `factor`. One without any has the normal's."""
    means, covariances = [], []
    for nodes in nodes_of(joint, modes, levels, False):
        count = nodes.mode[-1] + 1
        weights, points = (
            nodes.weights.reshape(count, -1, 1),
            nodes.points.reshape(count, -1, joint.effects.size),
        )
        total = weights.sum(1, keepdims=True)
        weights = weights / np.where(total > 0, total, 1)
        mean = weights.mT @ points
        means.append(mean[:, 0])
        cov = (weights * (points - mean)).mT @ (points - mean)
        covariances.append(np.where(total > 0, cov, np.eye(joint.effects.size)))
    return np.concatenate(means), np.concatenate(covariances)


def total_error(errors: Array) -> float:
    """Errors may add up, but that they cancel is not counted on beyond chance."""
    return max(abs(float(errors.sum())), float(np.linalg.norm(errors)))


class Refined(NamedTuple):
    """A rule for each case."""

    levels: np.ndarray
    found: Integrals
    errors: Array
    finer: Integrals
    """By the next rule, where that has been tried."""
    checked: np.ndarray
    """Where it has."""


def choose_levels(
    joint: Joint, modes: Modes, tolerance: float = np.inf, earlier: Refined | None = None
) -> Refined:
    """The coarsest rule for each case that keeps the tolerance in all, from `earlier` ones on.

    Two rules can agree by chance, or where both miss the same part. The imbalance shows that.
    """
    sizes, count = rules_for(joint.effects.size).sizes, len(joint.records)
    if tolerance == np.inf:
        sizes = sizes[sizes <= min(_NODES_BY_SQUARE * joint.effects.size**2, MOST_NODES)]
    if earlier is None:
        levels, errors, checked = np.zeros(count, int), np.zeros(count), np.zeros(count, bool)
        found = integrate(joint, modes, levels, True)
        earlier = Refined(levels, found, errors, copy.deepcopy(found), checked)
    levels, found, errors, finer, checked = copy.deepcopy(earlier)
    last, wanted = sizes.size - 1, np.isfinite(found.chi)
    while wanted.any():
        # The finest rule has nothing to be checked by, and keeps the error of the one before.
        open_ = levels < last
        new = open_ & ~checked
        finer.put(new, integrate(joint, modes.take(new[modes.case]), levels + new, True))
        change = found.chi - finer.chi
        least = np.minimum(found.imbalance, finer.imbalance) / IMBALANCE
        errors[open_] = np.copysign(np.maximum(np.abs(change), least), change)[open_]
        size = np.abs(errors)
        # The imbalance is also the error of a slope, which the search feels.
        gain = np.maximum(size, found.imbalance / IMBALANCE)
        wanted = open_ & (gain > _WORTH_A_NODE * sizes[np.minimum(levels + 1, last)])
        if not wanted.any() and total_error(errors) > MARGIN * tolerance:
            usual = size[open_].sum() / max(open_.sum(), 1)
            wanted = open_ & (size >= max(MARGIN * tolerance / count, usual / 2))
        levels += wanted
        found.put(wanted, finer)
        checked = open_ & ~wanted
    return Refined(levels, found, errors, finer, checked)
