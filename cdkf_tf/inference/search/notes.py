"""What the user must be told about where a search ended."""

from collections.abc import Sequence

import numpy as np

from cdkf_tf.inference.estimate import Note
from cdkf_tf.inference.search.descent import Outcome
from cdkf_tf.inference.search.optimum import Optimum
from cdkf_tf.inference.search.verdict import Verdict
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import FitWarning, IdentifiabilityWarning
from cdkf_tf.support.lists import listed, shortened

OUT_OF_TIME = "the time limit ran out"


def of_failure(fault: str) -> Note:
    """For a point that is no optimum."""
    advice = "To go on, pass th=fit.th." if fault == OUT_OF_TIME else "Try other starts, or bounds."
    return FitWarning, f"The fit did not converge: {fault}. {advice}"


def of_optimum(optimum: Optimum, verdict: Verdict) -> list[Note]:
    """For an optimum. An ordinary one gets none."""
    notes: list[Note] = []
    objective = optimum.objective
    names = np.array(objective.names, object)
    stuck = verdict.on_bound & (objective.lower < objective.upper)
    if stuck.any():
        text = (
            f"On a bound: {listed(names[stuck])}. There is no standard error for that, "
            "and the others' take it as fixed, but conf_int() does not. If that is a surprise, try "
            "other starts."
        )
        notes.append((FitWarning, text))
    running = ~np.isnan(verdict.limits)
    if running.any():
        ways = map(_way, names[running], verdict.limits[running])
        text = (
            f"Ran off: {listed(list(ways))}. ln L is at its highest in that limit, so "
            "the data support a simpler model. A parameter that ran off has no standard error, "
            "and its value only marks where the search stopped: see conf_int()."
        )
        notes.append((IdentifiabilityWarning, text))
    if len(verdict.ridges):
        advice = (
            "\nIf this holds only near the estimate, the other standard errors may be too small: "
            'try other starts, and conf_int(method="profile").'
        )
        count = int(np.sum(~verdict.on_bound))
        rank = count - len(verdict.directions)
        text = describe(verdict.ridges, objective.names, optimum.x, rank, count)
        notes.append((IdentifiabilityWarning, text + advice))
    if np.isnan(verdict.factor[:, 0]).any():
        text = "The likelihood is too flat here for its Hessian to give standard errors."
        notes.append((IdentifiabilityWarning, text))
    return notes


def describe(directions: Array, names: Sequence[str], values: Array, rank: int, count: int) -> str:
    """Name the parameters that have a part in `directions`, and put each direction into words."""
    lost = [names[i] for i in np.flatnonzero(directions.any(axis=0)).tolist()]
    lines = []
    for direction in directions:
        moved = np.flatnonzero(direction)
        if moved.size == 1:
            lines.append(f"{names[moved[0]]} has no effect on the likelihood.")
            continue
        relative = values[moved].all()
        change = direction[moved] / (values[moved] if relative else 1)
        change /= change[np.argmax(np.abs(change).round(9))]
        terms = [
            f"{names[i]} {amount:+.3g}{' %' if relative else ''}"
            for i, amount in zip(moved.tolist(), change, strict=True)
        ]
        lines.append(f"The data cannot see this joint change: {listed(terms)}.")
    heading = f"Not determined: {listed(lost)} (rank {rank} of {count})."
    return "\n".join([heading, *shortened(lines)])


def of_corners(names: Sequence[str], corners: np.ndarray) -> list[Note]:
    """For parameters that ended where the likelihood has no derivative."""
    if not corners.any():
        return []
    text = (
        f"At a corner of ln L: {listed(np.array(names, object)[corners])}. "
        "That counts as a bound: there is no standard error for it, but conf_int() has an interval."
    )
    return [(FitWarning, text)]


def _way(name: str, limit: float) -> str:
    return f"{name} toward {limit:g}".removesuffix("inf") + ("infinity" if np.isinf(limit) else "")


def of_time(outcomes: np.ndarray) -> list[Note]:
    """For a fit that succeeded, although the time limit may have stopped some of its starts."""
    count = int(np.sum(outcomes == Outcome.OUT_OF_TIME))
    text = f"The time limit cut {count} of {outcomes.size} starts short."
    return [(FitWarning, text)] if count else []


def of_starts(faults: Sequence[str | None]) -> list[Note]:
    """Why some of several starts failed. Starts are numbered as in `Fit.start_logliks`."""
    failed = [f"Start {number}: {fault}." for number, fault in enumerate(faults) if fault]
    if not failed:
        return []
    lines = [f"{len(failed)} of {len(faults)} starts failed.", *shortened(failed)]
    return [(None, "\n".join(lines))]
