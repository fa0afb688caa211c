"""The states and readings of a record whose effects are not known.

Each is a mixture over the effects, given just the readings that the method may use. The result
holds the mixture's mean and covariance.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.signals import Signals
from cdkf_tf.engines.protocol import Filtering, Moments
from cdkf_tf.engines.readings.predictive import Predictive, joined
from cdkf_tf.engines.readings.residuals import quantile_residuals, seeds_of
from cdkf_tf.engines.wide.passes import motion_for
from cdkf_tf.likelihood.effects.integral import nodes_of
from cdkf_tf.likelihood.effects.modes import Modes
from cdkf_tf.likelihood.effects.refinement import MOST_NODES
from cdkf_tf.likelihood.effects.rules import rules_for
from cdkf_tf.support.arrays import Array

# A node of less weight than the first is left out, and of less than the second out of a band.
_NEGLIGIBLE, _UNSEEN = 1e-10, 1e-4
# The quantiles of a sharp reading move in steps, from one node to the next. So a single effect gets
# the rule of 55 nodes, and a grid is turned by this angle, to leave no two nodes in line.
_FOR_QUANTILES, _ANGLE = 6, 0.55
# A grid still serves for later readings that shift the mode by this many sds, or change its scale
# by this share. With five nodes a side, either costs about 1e-5.
_SHIFT, _RESCALED = 0.75, 0.1


class Mixture(Moments):
    """Moments over the effects."""

    chances: Array | None = None
    """After a filter of readings that are not all Gaussian, what `quantile_residuals` takes."""
    predictives: tuple[Predictive, ...] = ()
    """The parts of such readings' distribution."""


def with_readings(batch: Batch, y: Array) -> Signals:
    """The batch's one record, with other readings."""
    return replace(batch.records[0], y=y)


def _shared(modes: Modes, levels: np.ndarray) -> Modes:
    """The same, but a case takes over the mode before it if that is near, and so its nodes."""
    source, alone = np.arange(modes.case.size), np.bincount(modes.case)[modes.case] == 1
    for now in range(1, source.size):
        then = source[now - 1]
        shift = np.linalg.norm(modes.root[now] @ (modes.at[now] - modes.at[then]))
        rescaled = np.abs(modes.root[now] @ modes.factor[then] - np.eye(modes.at.shape[1])).max()
        same = alone[now] and alone[then] and levels[modes.case[now]] == levels[modes.case[then]]
        source[now] = then if same and shift < _SHIFT and rescaled < _RESCALED else now
    return modes.take(source)._replace(case=modes.case)


def _mixtures(
    engine: Any, cases: Batch, values: Array, run: Callable[[Array], Moments]
) -> Iterator[tuple[Mixture, float]]:
    """For each of the records `cases`, the mixture of `run` over the effects given it, and chi."""
    likelihood, d = engine.likelihood(cases), engine.parameters.effects.size
    plan, rules = likelihood.plan(values[None]), rules_for(d)
    if rules.is_grid:  # Scattered points would have to be far more than the filter can take.
        likelihood.verify(values[None], plan)
    # The states bend with the effects even where no reading does.
    has_quantiles = motion_for(engine.inner, cases) is not None
    levels = np.maximum(plan.levels, _FOR_QUANTILES if has_quantiles and d == 1 else rules.usual)
    modes = _shared(plan.placed, levels) if rules.is_grid else plan.placed
    if has_quantiles:
        from scipy.linalg import expm

        turn = expm(_ANGLE * (np.tri(d) - np.tri(d).T))
        modes = modes._replace(factor=modes.factor @ turn, root=turn.T @ modes.root)
    joint = likelihood.joint(values[None], plan.steps)
    remembered = functools.lru_cache(MOST_NODES)(lambda row: run(np.frombuffer(row).copy()))
    with np.errstate(all="ignore"):
        for nodes in nodes_of(joint, modes, levels, False):
            for case in nodes.cases:
                own = (nodes.case == case) & (nodes.weights > _NEGLIGIBLE)
                rows = joint.at(nodes.case[own], nodes.effects[own])
                parts = [remembered(row.tobytes()) for row in rows]
                yield _mixed(parts, nodes.weights[own]), float(plan.found.chi[case])


def _mixed(parts: list[Moments], weights: Array) -> Mixture:
    def pair(means: Array, covariances: Array) -> tuple[Array, Array]:
        mean = np.average(means, 0, weights)
        spread = np.einsum("q,qik,qjk->kij", weights / weights.sum(), means - mean, means - mean)
        return mean, np.average(covariances, 0, weights) + spread

    mean, cov, y_mean, y_cov = map(np.array, zip(*parts, strict=True))
    found = Mixture(*pair(mean, cov), *pair(y_mean, y_cov))
    found.predictives = tuple(
        replace(one, weight=weight * one.weight)
        for part, weight in zip(parts, weights, strict=True)
        for one in getattr(part, "predictives", ())
        if weight > _UNSEEN
    )
    if hasattr(parts[0], "chances"):
        logs = np.array([vars(part)["chances"] for part in parts])
        found.chances = np.logaddexp.reduce(logs.T + np.log(weights / weights.sum()), -1).T
    return found


def smooth(engine: Any, batch: Batch, values: Array) -> Moments:
    """See `Engine.smooth`."""
    run = functools.partial(engine.inner.smooth, batch)
    ((moments, _),) = _mixtures(engine, batch, values, run)
    return moments


def _in_turn(
    engine: Any, batch: Batch, values: Array, run: Callable[[Array], Moments], lags: tuple[int, int]
) -> tuple[Mixture, Array]:
    """Each sample's state and reading, given the readings at least so many samples before it.

    Also return each sample's own term of chi.
    """
    samples, read = np.arange(batch.t.size), np.flatnonzero(~np.isnan(batch.y).all(0))
    cases = [with_readings(batch, np.where(samples <= k, batch.y, np.nan)) for k in (-1, *read)]
    for_states, for_readings = (np.searchsorted(read, samples - lag, "right") for lag in lags)
    found, chi, stretches = None, [], []
    for count, (moments, total) in enumerate(_mixtures(engine, Batch(cases), values, run)):
        found = found or moments
        x, y = for_states == count, for_readings == count
        found.mean[:, x], found.cov[x] = moments.mean[:, x], moments.cov[x]
        found.y_mean[:, y], found.y_cov[y] = moments.y_mean[:, y], moments.y_cov[y]
        if found.chances is not None and moments.chances is not None:
            found.chances[..., y] = moments.chances[..., y]
        chi.append(total)
        stretches.append([one.at(y) for one in moments.predictives])
    assert found is not None
    found.predictives = tuple(_joined(stretches, i) for i in range(max(map(len, stretches))))
    terms = np.zeros(samples.size)
    terms[read] = np.diff(chi)
    return found, terms


def _joined(stretches: list[list[Predictive]], i: int) -> Predictive:
    """Part i of each stretch of samples, end to end. Where there is none, it has no weight."""
    own = [
        parts[i] if i < len(parts) else replace(parts[0], weight=0 * parts[0].weight)
        for parts in stretches
    ]
    return joined(own)


def predict(engine: Any, batch: Batch, values: Array, steps: int) -> Moments:
    """See `Engine.predict`."""
    run = functools.partial(engine.inner.predict, batch, steps=steps)
    return _in_turn(engine, batch, values, run, (steps, steps))[0]


def filter_record(engine: Any, batch: Batch, values: Array) -> Filtering:
    """See `Engine.filter`. Normal readings are standardised by the mixture's covariance."""
    moments, terms = _in_turn(
        engine, batch, values, lambda row: engine.inner.filter(batch, row).moments, (0, 1)
    )
    if moments.chances is not None:
        seeds = seeds_of(moments.predictives[0].outputs, batch)
        residuals = quantile_residuals(moments.chances, seeds)
        return Filtering(moments, residuals, float(terms.sum()), terms)
    seen = np.isfinite(batch.y.T) & np.isfinite(np.einsum("kii->ki", moments.y_cov))
    cov = np.where(seen[:, :, None] & seen[:, None, :], moments.y_cov, np.eye(batch.m))
    innovations = np.where(seen, (batch.y - moments.y_mean).T, 0)[..., None]
    standardized = np.linalg.solve(np.linalg.cholesky(cov), innovations)[..., 0]
    return Filtering(moments, np.where(seen, standardized, np.nan).T, float(terms.sum()), terms)
