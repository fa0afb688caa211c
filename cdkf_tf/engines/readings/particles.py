"""ln L by a particle filter, as a check on the filters that take the state for Gaussian."""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.limits import for_limits
from cdkf_tf.engines.nonlinear import failures, states
from cdkf_tf.engines.readings import samples
from cdkf_tf.engines.readings.engine import ReadingsEngine
from cdkf_tf.engines.readings.linear import LinearMotion
from cdkf_tf.engines.readings.nonlinear import NonlinearMotion
from cdkf_tf.kernels.readings import clouds
from cdkf_tf.kernels.readings.particles import Outcome
from cdkf_tf.runtime.compilation import Graph
from cdkf_tf.support.arrays import Array, require_memory, roots
from cdkf_tf.support.errors import PrecisionWarning, UndefinedLikelihoodError, warn

FEWEST = 100
"""The first particles are put in this many families, so there must be as many."""
# With fewer effective particles than this, or families than that, the error is itself unknown.
_COLLAPSED, _FEW_FAMILIES = 10, 2
# Particles that stop being finite take their weight out of L, so this much changes ln L by as much.
_LOST = 0.01


class ParticleLoglik(NamedTuple):
    """An estimate of ln L, and its standard error over seeds."""

    value: float
    stderr: float

    def __repr__(self) -> str:
        return f"ln L = {self.value:.3f} ± {self.stderr:.3f}"


def estimate(
    engine: Any, batch: Batch, values: Array, count: int, substeps: int, random: np.random.Generator
) -> ParticleLoglik:
    """Each record has `count` particles of its own. `values` may be a table."""
    matched = engine if isinstance(engine, ReadingsEngine) else for_limits(engine)
    motion: Any = matched.motion
    require_memory(200 * count * (motion.structure.n + batch.m), f"{count} particles")
    samples.require_readings(motion.readings, motion.signals, batch, values)
    table = np.broadcast_to(values, (len(batch.records), values.shape[-1]))
    parts = batch.parts if len(table) > 1 else [batch]
    total = variance = 0.0
    doubts = []
    for i, (part, row) in enumerate(zip(parts, table, strict=True)):
        declared = motion.structure.evaluate(row)
        if (
            matched.sensing is None
            and part.has_limits
            and np.triu(np.atleast_2d(declared.v_cov), 1).any()
        ):
            raise ValueError(
                "particle_loglik cannot take limits on readings whose errors correlate"
            )
        key = random.integers(2**63, size=1, dtype=np.uint64)
        run = clouds.Run(np.array(row), (), np.array([0, part.count], np.int32), key)
        if isinstance(motion, LinearMotion):
            steps, head, found = _linear(motion, engine, part, run, count, random)
        else:
            steps, head, found = part, 0.0, _nonlinear(motion, engine, part, run, count, substeps)
        found = Outcome(*(one.numpy() for one in found))
        concentration = _concentration(found)
        total += head + float(found.loglik)
        with np.errstate(divide="ignore"):
            variance -= np.log(np.clip((1 - concentration) / (1 - 1 / FEWEST), 0, 1))
        where = steps.describe_step(int(found.worst)) + f" of record {i}" * (len(table) > 1)
        doubts += _doubts(found, concentration, where)
    if doubts:
        warn(
            f"{doubts[0]}, so the value and its standard error cannot be trusted", PrecisionWarning
        )
    return ParticleLoglik(total, float(np.sqrt(variance)))


def _concentration(found: Outcome) -> float:
    """The sum of the families' squared shares of the final weight.

    Each family is almost a filter of its own, so L² times one less this is unbiased for the square
    of the true L. That gives the variance, as in Chan and Lai (2013), and Lee and Whiteley (2018).
    """
    if not np.isfinite(found.loglik):
        return 1.0
    families = found.ancestors.astype(np.int64) * FEWEST // found.ancestors.size
    return float(np.square(np.bincount(families, found.weights)).sum())


def _doubts(found: Outcome, concentration: float, where: str) -> list[str]:
    if found.lost > _LOST:
        return ["some particles blow up, or leave the domain of the drift (try more substeps)"]
    if found.fewest < _COLLAPSED:
        return [
            f"the particles' weights collapse at {where}, where about {found.fewest:.0f} of them "
            "count: that reading is far more exact than its prediction, or far from it. More "
            "particles may help, unless it has no noise at all"
        ]
    if concentration > 1 / _FEW_FAMILIES:
        return [
            "the particles' weights collapse over the record, as nearly all descend from a few: "
            "take more particles, or a shorter record"
        ]
    return []


def _linear(
    motion: LinearMotion,
    engine: Any,
    batch: Batch,
    run: clouds.Run,
    count: int,
    random: np.random.Generator,
) -> tuple[Batch, float, Outcome]:
    """Also the steps, and ln L up to where the particles take over from a diffuse start."""
    steps, *moves, sensor = motion.moves(batch, run.values)
    start, first, head = np.zeros((motion.structure.n, count)), 0, 0.0
    if motion.structure.is_diffuse:
        trail = motion.trail(batch, run.values)
        known = np.flatnonzero(~trail.filtered.U.any((1, 2)))
        if not known.size:
            raise ValueError(
                "the readings do not determine every diffuse state, so there is no distribution to "
                "draw particles from: give the states that they miss a starting variance"
            )
        first, (x, P, *_) = known[0] + 1, trail.filtered.at(known[:1])
        start = x[0] + roots(P)[0] @ random.standard_normal(start.shape)
        whole = -engine.evaluate(batch, run.values, gradient=False).chi
        head = whole - float(np.nansum(trail.log_chances[first:]))
    arguments = (
        run._replace(start=start, span=np.array([first, steps.count], np.int32)),
        tuple(np.pad(one, ((0, steps.length - steps.count), (0, 0), (0, 0))) for one in moves),
        sensor,
        (steps.tensors.data.samples, samples.marks_of(steps)),
    )
    flat, is_gaussian = tf.nest.flatten(arguments), not isinstance(engine, ReadingsEngine)
    kernel = functools.partial(clouds.linear, motion.readings, is_gaussian, motion.signals)
    key = clouds.linear, *(tuple(one.shape) for one in flat)
    return steps, head, motion.kernels.get(key, lambda: Graph(kernel, arguments, jit=True))(*flat)


def _nonlinear(
    motion: NonlinearMotion, engine: Any, batch: Batch, run: clouds.Run, count: int, substeps: int
) -> Outcome:
    course = motion.course(batch, run.values)
    if course.laws.is_delayed and batch.has_impulses:
        raise ValueError("particle_loglik cannot take a delayed impulse on nonlinear dynamics")
    counts = course.ones * max(substeps, 1)
    if not substeps:  # The filter's own steps follow whatever changes fast with time.
        with contextlib.suppress(UndefinedLikelihoodError), failures.explained():
            counts[: batch.count] = np.maximum(states.passage_of(course, run.values).steps, 1)
    arguments = run, course.steps, course.pieces, counts, np.array(not substeps)
    is_gaussian = not isinstance(engine, ReadingsEngine)
    return course.run(clouds.nonlinear, *arguments, is_gaussian=is_gaussian, count=count)
