"""The integral over each case's effects, on nodes that lie about its modes.

It is the adaptive quadrature of Pinheiro and Bates (1995). Where a case has several modes, each
takes its share of the integrand, by the balance heuristic of Veach and Guibas (1995).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.likelihood.effects.conditional import Joint
from cdkf_tf.likelihood.effects.modes import Modes, times
from cdkf_tf.likelihood.effects.rules import rules_for, turns
from cdkf_tf.support.arrays import Array

# About so many nodes are laid out at a time, which bounds the memory.
_MOST_NODES = 2**16
# From so many nodes for each mode, a product of its own is quicker than copying its matrix.
_LONG = 100


class Nodes(NamedTuple):
    """The nodes of some cases, one case after another."""

    cases: np.ndarray
    firsts: np.ndarray
    """Where each of those begins."""
    chi: Array
    """Minus the logarithm of each one's integral."""
    lost: Array
    """The share of each one's rule at which there is no model."""
    case: np.ndarray
    """This and the rest have a row for each node."""
    mode: np.ndarray
    """Counted from the first of these cases."""
    points: Array
    """Where it lies from its mode, in units of that one's `factor`."""
    effects: Array
    weights: Array
    """Those of a case add up to 1."""
    by_effects: Array
    by_values: Array

    def mean(self, values: Array) -> Array:
        """For each case, of something that has a row for each node."""
        return np.add.reduceat((self.weights * values.T).T, self.firsts)


def nodes_of(joint: Joint, modes: Modes, levels: np.ndarray, gradient: bool) -> Iterator[Nodes]:
    """Those of the cases that have modes, by each case's entry of `levels`, some at a time."""
    sizes = rules_for(joint.effects.size).sizes[levels[modes.case]]
    part = (np.cumsum(sizes) - sizes)[np.searchsorted(modes.case, modes.case)] // _MOST_NODES
    for rows in np.split(np.arange(part.size), np.flatnonzero(np.diff(part)) + 1):
        if rows.size:
            yield _nodes(joint, modes.take(rows), levels, gradient)


def _nodes(joint: Joint, modes: Modes, levels: np.ndarray, gradient: bool) -> Nodes:
    rules, level = rules_for(joint.effects.size), levels[modes.case]
    sizes = rules.sizes[level]
    mode, begins = np.arange(sizes.size).repeat(sizes), np.cumsum(sizes) - sizes
    place = np.arange(mode.size) + (rules.firsts[level] - begins)[mode]
    points, case = rules.points[place], modes.case[mode]
    if not rules.is_grid:
        each = turns(joint.effects.size, len(joint.conditional.batch.records))
        points = _each_times(each[joint.records[modes.case]], points, mode, begins)
    effects = modes.at[mode] + _each_times(modes.factor, points, mode, begins)
    heights, by_effects, by_values = joint(case, effects, gradient)
    cases, first_modes, counts = np.unique(modes.case, return_index=True, return_counts=True)
    firsts, own = begins[first_modes], np.arange(cases.size).repeat(counts)[mode]
    log_rule = rules.log_weights[place]
    terms = log_rule + np.einsum("ki,ki->k", points, points) / 2 + modes.log_volume[mode] - heights
    shared = np.flatnonzero(counts[own] > 1)
    if shared.size:
        whole = log_mixture(modes, case[shared], effects[shared])
        share = -modes.height[mode[shared]] - np.square(points[shared]).sum(1) / 2 - whole
        terms[shared] += share
    top = np.maximum.reduceat(terms, firsts)
    weights = np.exp(terms - np.where(top > -np.inf, top, 0)[own])
    totals = np.add.reduceat(weights, firsts)
    weights /= np.where(totals > 0, totals, 1)[own]
    lost: Any = np.bincount(own[heights == np.inf], np.exp(log_rule[heights == np.inf]), cases.size)
    chi = -top - np.log(totals)
    return Nodes(
        cases, firsts, chi, lost, case, mode, points, effects, weights, by_effects, by_values
    )


def _each_times(matrices: Array, points: Array, mode: np.ndarray, begins: np.ndarray) -> Array:
    """Each mode's matrix times its points."""
    if len(points) < _LONG * len(matrices):
        return times(matrices[mode], points)
    pairs = zip(matrices, np.split(points, begins[1:]), strict=True)
    return np.vstack([own @ matrix.T for matrix, own in pairs])


def log_mixture(modes: Modes, case: np.ndarray, effects: Array, wider: float = 1.0) -> Array:
    """At some points of these cases, the log of the sum of the normal shapes of their modes."""
    first, end = np.searchsorted(modes.case, case), np.searchsorted(modes.case, case, "right")
    total = np.full(case.size, -np.inf)
    for offset in range((end - first).max()):
        rows = np.flatnonzero(first + offset < end)
        mode = first[rows] + offset
        scaled = times(modes.root[mode], effects[rows] - modes.at[mode]) / wider
        total[rows] = np.logaddexp(total[rows], -modes.height[mode] - np.square(scaled).sum(1) / 2)
    return total


class Integrals(NamedTuple):
    """A row for each case."""

    chi: Array
    gradient: Array
    """By all that the engine frees. Without the gradient, this and the next mean nothing."""
    imbalance: Array
    """How fast chi would change if the nodes were spread wider, which an exact integral does not.

    It takes no second rule, and is some times the error.
    """
    lost: Array

    def put(self, which: np.ndarray, other: "Integrals") -> None:
        """Take some rows from `other`."""
        for whole, part in zip(self, other, strict=True):
            whole[which] = part[which]


def integrate(joint: Joint, modes: Modes, levels: np.ndarray, gradient: bool) -> Integrals:
    """chi is infinite for a case without modes."""
    count, free = len(joint.records), joint.conditional.engine.parameters.free.size
    found = Integrals(np.full(count, np.inf), np.zeros((count, free)), *np.zeros((2, count)))
    for nodes in nodes_of(joint, modes, levels, gradient):
        found.chi[nodes.cases], found.lost[nodes.cases] = nodes.chi, nodes.lost
        if gradient:
            centres = modes.at[np.searchsorted(modes.case, np.arange(count)) % modes.case.size]
            outward = np.einsum("ki,ki->k", nodes.effects - centres[nodes.case], nodes.by_effects)
            found.imbalance[nodes.cases] = np.abs(nodes.mean(outward) - joint.effects.size)
            found.gradient[nodes.cases] = nodes.mean(nodes.by_values)
    return found
