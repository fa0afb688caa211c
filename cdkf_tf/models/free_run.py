"""`fit` with `focus="simulation"`: fit the free run, and then the noise with the rest held.

The free run's error is measured by the likelihood of the model without its process noise. For
normal readings that is least squares, with each output weighted by its own noise.
"""

import contextlib
import copy
import time
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from cdkf_tf.data.record import Record, assemble, description_of, digest_of, signals_of
from cdkf_tf.engines.linear.engine import LinearEngine
from cdkf_tf.engines.readings import samples
from cdkf_tf.engines.readings.engine import ReadingsEngine, dynamics_of, unwrapped
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.likelihood.sandwich import Sandwich
from cdkf_tf.models import fitting
from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.results.fit.fit import Fit, amended, findings_of
from cdkf_tf.support.arrays import Array, Seed
from cdkf_tf.support.errors import PrecisionWarning, UndefinedLikelihoodError

# Parameters are moved by up to this share of their size, to see what they change.
_PROBE = 0.01
# A reading's standard deviation that is this small beside the readings' spread is rounding.
_EXACT = 1e-7
# Any rate sets the solver's steps, and so may change the run or ln L by this share of its size.
_ROUNDING = 1e-9

_FROM_THE_MEAN = "The run begins at the start's mean. To fit that too, make it a parameter."
_FROM_AN_ESTIMATE = (
    "The start is vague, or far from the first readings, so the run begins at an estimate of it. "
    "For predict(steps=None), give a later start, or make the start's mean a parameter."
)


def require_options(robust: bool, errors: str | None) -> None:
    """Refuse those of `fit`'s options that a simulation cannot honour."""
    if errors == "hessian":
        raise ValueError(
            'the errors of a free run are correlated, so focus="simulation" needs errors="sandwich"'
        )
    if robust:
        raise ValueError(
            'focus="simulation" cannot tell outliers from the drift of a free run: first fit with '
            "robust=True alone, and set the readings that its outliers marks to NaN"
        )


def fit(
    model: Any,
    problem: Problem,
    starts: int,
    seed: Seed,
    executor: Executor | None,
    *,
    check: bool,
    progress: bool | None,
    time_limit: float | None = None,
) -> Fit:
    """As `fitting.fit`. The `starts` are those of the free run's fit."""
    layout, x = problem.layout, problem.layout.start.copy()
    if np.isnan(layout.values(x)).any():
        raise ValueError(
            'focus="simulation" needs one free run for each record, but random effects give many: '
            "fit without it, and with no process noise if the runs are to be exact"
        )
    deadline = fitting.deadline_after(time_limit)
    fitting.check_start(problem, check)
    with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
        exact = _start_will_do(problem)
        quiet = _weighted(problem.on(problem.engine.without_process_noise(exact_start=exact), x))
        in_run, felt = _roles(quiet, exact)
    if not in_run.any():
        raise ValueError(
            'no free parameter changes the free run, so focus="simulation" has nothing to fit: '
            "they all belong to the noise, which a plain fit estimates"
        )

    def stage(of: Problem, free: np.ndarray, count: int) -> Findings:
        """Fit the entries `free` of x, from x and into it."""
        parameters = of.engine.parameters
        held = ~np.isin(np.arange(len(parameters.names)), layout.source[free])
        part = of.on(of.engine.with_parameters(parameters.holding(held)), x)
        left = max(deadline - time.time(), np.finfo(float).tiny)
        found = fitting.fit(
            model, part, count, seed, executor, check=False, progress=progress, time_limit=left
        )
        x[free] = found.th
        return findings_of(fitting.with_sandwich(found))

    run = stage(quiet, felt, starts)
    # The free run's errors have swollen the readings' noise, which is a poor start for the filter.
    x[~in_run] = layout.start[~in_run]
    parts = [(run, felt, in_run)]
    if not in_run.all():
        parts.append((stage(problem, ~in_run, 1), ~in_run, ~in_run))
    estimate, sandwich = _joined(problem, x, parts)
    estimate.notes.insert(0, (None, _FROM_THE_MEAN if exact else _FROM_AN_ESTIMATE))
    names = tuple(np.array(layout.names, object)[in_run])
    whole = Fit(model, problem, estimate, run.start_logliks.tolist())
    return amended(whole, estimate, sandwich=sandwich, run_names=names)


def _start_will_do(problem: Problem) -> bool:
    """Whether the run may begin exactly at the start's mean, as `predict` begins it.

    A start that is estimated instead is not kept in the model, and can make up for its faults. So
    that is only for one that could spoil the fit: whose doubt exceeds the whole range of some
    output's readings, or that misses a first reading by more than their standard deviation.
    """
    y, starts = problem.batch.y, problem.batch.starts
    moments = problem.filter(problem.layout.start).moments
    read = np.ma.masked_invalid(y)
    span, spread = (np.ma.filled(one, np.inf)[:, None] for one in (read.ptp(1), read.std(1)))
    doubt = np.sqrt(np.einsum("kii->ik", moments.y_cov))
    miss = np.abs(y - moments.y_mean)[:, starts]
    is_wide = (doubt > span) & ~np.isnan(y)
    return not (np.isinf(moments.cov).any() or is_wide.any() or (miss > spread).any())


def _weighted(quiet: Problem) -> Problem:
    """The same, but an output that the model reads with no noise is weighted by its spread."""
    y = np.ma.masked_invalid(quiet.batch.y)
    spread = np.ma.filled(y.std(1), 0)
    spread = np.where(spread > 0, spread, 1)
    exact = np.ones(len(y), bool)
    with contextlib.suppress(UndefinedLikelihoodError):
        variances = np.einsum("kii->ik", quiet.filter(quiet.layout.start).moments.y_cov)
        exact = ((variances <= np.square(_EXACT * spread)[:, None]) & ~np.isnan(y.data)).any(1)
    if not exact.any():
        return quiet

    def blurred(record: Record) -> Record:
        own = np.zeros(record.y.shape) if record.y_sd is None else record.y_sd
        signals = replace(signals_of(record), y_sd=np.hypot(own, (spread * exact)[:, None]))
        return assemble(signals, description_of(record)._replace(digest=digest_of(record)))

    other = copy.copy(quiet)
    other.records = tuple(map(blurred, quiet.records))
    return other


def _roles(quiet: Problem, exact_start: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which entries of x change the free run, and which change that or its weights."""
    layout, dynamics = quiet.layout, dynamics_of(quiet.engine)
    unread = quiet.without(np.ones(quiet.batch.y.shape, bool))

    def moved(x: Array) -> Array:
        shares = np.random.default_rng(0).uniform(0.5, 1, x.size)
        step = _PROBE * shares * np.where(layout.start, np.abs(layout.start), 1)
        room = np.where(layout.upper - x > x - layout.lower, layout.upper, layout.lower) - x
        return x + np.sign(room) * np.minimum(step, np.abs(room) / 2)

    def shape_at(x: Array) -> Array:
        matrices = dynamics.matrices(quiet.values_of(x, 0))
        return np.vstack([matrices.F, matrices.H])

    # Away from the start, a factor that is zero there hides no other parameter.
    here = moved(layout.start)
    there, run, chi = moved(here), np.nan_to_num(_run(unread, here)), quiet.filter(here).chi
    least = _ROUNDING * np.abs(run).max(1, keepdims=True)
    # A run from a mean of zero may stay there, unlike one from an estimate of the start.
    may_hide = not exact_start and isinstance(dynamics, LinearEngine)
    in_run, felt = np.zeros((2, here.size), bool)
    for source in np.unique(layout.source):
        own = layout.source == source
        x = np.where(own, there, here)
        shows = bool((np.abs(np.nan_to_num(_run(unread, x)) - run) > least).any())
        felt[own] = counts = shows or abs(quiet.filter(x).chi - chi) > _ROUNDING * abs(chi)
        in_run[own] = shows or (counts and may_hide and (shape_at(x) != shape_at(here)).any())
    return in_run, felt


def _run(unread: Problem, x: Array) -> Array:
    """Where the free run puts each reading. The mean of a lognormal one would hold its noise."""
    engine, values = unwrapped(unread.engine), unread.layout.values(x)
    if not isinstance(engine, ReadingsEngine):
        return unread.filter(x).moments.y_mean
    found, readings = [], engine.motion.readings
    batches = [unread.batch] if values.ndim == 1 else unread.batch.parts
    for batch, row in zip(batches, np.atleast_2d(values), strict=True):
        trail = engine.motion.trail(batch, row)
        u, signals = (one[trail.steps.step_of] for one in (trail.u, trail.before[0][:, 0, :, 0]))
        each = zip(
            readings.outputs,
            samples.arguments_at(readings, batch, u.T, row, signals.T),
            strict=True,
        )
        found.append([arguments[output.family.location] for output, arguments in each])
    return np.hstack(found)


def _joined(
    problem: Problem, x: Array, parts: list[tuple[Findings, np.ndarray, np.ndarray]]
) -> tuple[Estimate, Sandwich]:
    """One estimate from the stages, each with the entries of x that it fitted and that it keeps."""

    def spread(rows: list[np.ndarray]) -> list[np.ndarray]:
        """Each stage's array with a row for each entry of x: zeros, unless the stage keeps it."""
        arrays = [np.zeros((x.size, *one.shape[1:]), one.dtype) for one in rows]
        for array, one, (_, free, kept) in zip(arrays, rows, parts, strict=True):
            array[kept] = one[kept[free]]
        return arrays

    stages = [part[0].estimate for part in parts]
    sandwiches = [part[0].sandwich for part in parts if part[0].sandwich is not None]
    first, (_, free, kept) = stages[0], parts[0]
    result = copy.copy(first.optimizer)
    result.x, result.jac = x, sum(spread([one.optimizer.jac for one in stages]))
    result.fun = problem.evaluate(x, gradient=False).chi - problem.log_prior(x)
    result.success = not any(one.fault for one in stages)
    directions = np.hstack(spread([one.directions.T for one in stages])).T
    maxima = []
    for maximum in first.maxima:
        maxima.append(maximum._replace(th=x.copy()))
        maxima[-1].th[kept] = maximum.th[kept[free]]
    estimate = Estimate(
        result,
        np.hstack(spread([one.factor for one in stages])),
        directions[directions.any(1)],
        np.any(spread([one.on_bound for one in stages]), 0),
        np.any(spread([one.ran_off for one in stages]), 0),
        next((one.fault for one in stages if one.fault), None),
        list(dict.fromkeys(note for one in stages for note in one.notes)),
        tuple(maxima),
    )
    plain, df = spread([one.plain for one in sandwiches]), spread([one.df for one in sandwiches])
    return estimate, Sandwich(np.hstack(plain), np.sum(df, 0), sandwiches[0].clusters)
