"""What the user must be told about where a search ended."""

from collections.abc import Sequence

import numpy as np

from cdkf_tf.inference import information
from cdkf_tf.inference.edges import Uncertainty
from cdkf_tf.inference.estimate import Note
from cdkf_tf.inference.objective import Objective
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import FitWarning, IdentifiabilityWarning


def of_failure(fault: str) -> Note:
    """For a point that is no optimum."""
    return FitWarning, f"The fit did not converge: {fault}. Try other starts, or bounds."


def of_optimum(objective: Objective, x: Array, uncertainty: Uncertainty) -> list[Note]:
    """For an optimum. An ordinary one gets none."""
    notes: list[Note] = []
    names = np.array(objective.names, object)
    stuck = uncertainty.on_bound & (objective.lower < objective.upper)
    if stuck.any():
        text = (
            f"On a bound: {information.listed(names[stuck])}. There is no standard error for that, "
            "and the others' take it as fixed, but conf_int() does not. If that is a surprise, try "
            "other starts."
        )
        notes.append((FitWarning, text))
    running = ~np.isnan(uncertainty.limits)
    if running.any():
        ways = map(_way, names[running], uncertainty.limits[running])
        text = (
            f"Ran off: {information.listed(list(ways))}. ln L is at its highest in that limit, so "
            "the data support a simpler model. A parameter that ran off has no standard error, "
            "and its value only marks where the search stopped: see conf_int()."
        )
        notes.append((IdentifiabilityWarning, text))
    if len(uncertainty.ridges):
        advice = (
            "\nIf this holds only near the estimate, the other standard errors may be too small: "
            'try other starts, and conf_int(method="profile").'
        )
        count = int(np.sum(~uncertainty.on_bound))
        rank = count - len(uncertainty.directions)
        text = information.describe(uncertainty.ridges, objective.names, x, rank, count)
        notes.append((IdentifiabilityWarning, text + advice))
    if np.isnan(uncertainty.factor[:, 0]).any():
        text = "The likelihood is too flat here for its Hessian to give standard errors."
        notes.append((IdentifiabilityWarning, text))
    return notes


def of_corners(objective: Objective, corners: np.ndarray) -> list[Note]:
    """For parameters that ended where the likelihood has no derivative."""
    if not corners.any():
        return []
    text = (
        f"At a corner of ln L: {information.listed(np.array(objective.names, object)[corners])}. "
        "That counts as a bound: there is no standard error for it, but conf_int() has an interval."
    )
    return [(FitWarning, text)]


def _way(name: str, limit: float) -> str:
    return f"{name} toward {limit:g}".removesuffix("inf") + ("infinity" if np.isinf(limit) else "")


def of_starts(faults: Sequence[str | None]) -> list[Note]:
    """Why some of several starts failed. Starts are numbered as in `Fit.start_logliks`."""
    failed = [f"Start {number}: {fault}." for number, fault in enumerate(faults) if fault]
    if not failed:
        return []
    lines = [f"{len(failed)} of {len(faults)} starts failed.", *information.shortened(failed)]
    return [(None, "\n".join(lines))]
