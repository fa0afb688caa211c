"""Each record's effects given its readings: their moments, and draws of them."""

from typing import NamedTuple

import numpy as np

from cdkf_tf.likelihood.effects.integral import log_mixture, nodes_of
from cdkf_tf.likelihood.effects.marginal import Marginal
from cdkf_tf.likelihood.effects.modes import times
from cdkf_tf.support.arrays import Array

# A second mode is worth a word if it holds this share of the first one's mass.
_NOTABLE = 0.01
# Each draw is picked by weight from so many proposals for each effect (Rubin, 1987). Its
# distribution is then right to about their inverse.
_PROPOSALS = 64
# The proposals are this much wider than the modes, to meet tails that are heavier.
_WIDER = 1.2
# About so many are weighed at a time, which bounds the memory.
_MOST = 2**16


class Inferred(NamedTuple):
    """A row for each record."""

    mean: Array
    sd: Array
    modes: np.ndarray
    """How many modes of some weight its effects have."""


def infer(likelihood: Marginal, values: Array) -> Inferred:
    """At one point. An effect that is set has that value, and no spread."""
    plan = likelihood.plan(values)
    joint, modes = likelihood.joint(values, plan.steps), plan.placed
    mean, square = np.zeros((2, len(joint.records), joint.effects.size))
    with np.errstate(all="ignore"):
        for nodes in nodes_of(joint, modes, plan.levels, False):
            effects = joint.at(nodes.case, nodes.effects)[:, joint.effects]
            mean[nodes.cases] = nodes.mean(effects)
            square[nodes.cases] = nodes.mean(np.square(effects - mean[nodes.case]))
    firsts = np.searchsorted(modes.case, np.arange(len(mean)))
    largest = np.maximum.reduceat(modes.log_mass, firsts)[modes.case]
    counts = np.bincount(modes.case[modes.log_mass > largest + np.log(_NOTABLE)])
    return Inferred(mean, np.sqrt(square), counts)


def draw(likelihood: Marginal, values: Array, draws: int, random: np.random.Generator) -> Array:
    """Independent draws, records×draws×effects."""
    plan = likelihood.plan(values)
    joint, modes = likelihood.joint(values, plan.steps), plan.placed
    count, d = len(joint.records), joint.effects.size
    firsts, proposals = np.searchsorted(modes.case, np.arange(count)), _PROPOSALS * d
    masses = np.exp(modes.log_mass - np.maximum.reduceat(modes.log_mass, firsts)[modes.case])
    ladder = np.cumsum(masses / np.add.reduceat(masses, firsts)[modes.case])
    wanted, found = np.arange(count).repeat(draws), []
    for cases in np.array_split(wanted, -(-wanted.size * proposals // _MOST)):
        case = cases.repeat(proposals)
        mode = np.searchsorted(ladder, case + random.uniform(size=case.size))
        mode = np.clip(mode, firsts[case], np.append(firsts[1:], ladder.size)[case] - 1)
        spread = times(modes.factor[mode], random.normal(size=(case.size, d)))
        effects = modes.at[mode] + _WIDER * spread
        with np.errstate(all="ignore"):
            weights = -joint(case, effects, False)[0] - log_mixture(modes, case, effects, _WIDER)
        picks = (weights + random.gumbel(size=case.size)).reshape(-1, proposals).argmax(1)
        chosen = effects[picks + proposals * np.arange(cases.size)]
        found.append(joint.at(cases, chosen)[:, joint.effects])
    return np.concatenate(found).reshape(count, draws, d)
