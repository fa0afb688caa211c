"""Whether per-record values bias a fit, and whether that can be corrected exactly."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate, Note
from cdkf_tf.likelihood.incidental.probes import Probes, scales_of_priors
from cdkf_tf.likelihood.incidental.restricted import Restriction
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.errors import FitWarning, UndefinedLikelihoodError
from cdkf_tf.support.lists import listed

# A bias of this many standard errors leaves a coverage of 93 % for 95.
_BIAS = 0.4
# Errors in the records' own values add about their share of the readings to the others' variances,
# or the inverse square of their t ratios. A tenth more also leaves 93 to 94 %.
_SHARE = 0.1

OPENING = "The records are short for their own values"
_CORRECTED = (
    "{}, so maximum likelihood understates the noise, and with it the standard errors. The default "
    "intervals and lr_test allow for that by the restricted likelihood, and an interval may "
    "therefore lie beside its estimate."
)
_BIASED = (
    "{}. That biases the estimates, and a noise variance most, however many records there are. No "
    "exact correction is known for this model, so intervals and tests cannot be trusted: write "
    "each such value as mean + sd * effect, with a RandomEffect()."
)
_SCALE = (
    "The scale of a per-record prior cannot be estimated at the joint mode that fit finds, because "
    "a large scale lets every record's value stay near the prior's centre. That is the case for "
    "{}: declare the per-record parameter as a RandomEffect(), or use posterior()."
)


class Assessment(NamedTuple):
    """Of a fit whose per-record values matter."""

    restriction: Restriction | None
    """The correction, if it is exact."""
    is_linear: bool
    """Whether those values enter the mean linearly."""


def assess(problem: Problem, estimate: Estimate) -> Assessment | None:
    """None if they do not matter. With priors the intervals integrate over them anyway."""
    own, errors = problem.layout.groups >= 0, estimate.stderr
    if len(problem.layout.labels) < 2 or not own.any() or problem.has_priors or estimate.fault:
        return None
    unread = np.array([np.isnan(record.y).all() for record in problem.records])
    counted, known = own & ~unread[problem.layout.groups], np.isfinite(errors)
    steps = np.where(counted & known, errors, 0)
    restriction = Restriction(problem.objective(estimate.x), estimate.x, steps, ~own)
    count, readings = counted.sum(), problem.batch.readings
    (value,), (pull,) = restriction(estimate.x[None])
    # The bias is the step to the restricted optimum. Failing that, it is a common variance's.
    bias = np.abs(estimate.factor @ (pull @ estimate.factor))[known & ~own] / errors[known & ~own]
    largest = bias.max(initial=0) if np.isfinite(value) else count / np.sqrt(2 * readings)
    if largest <= _BIAS and count <= _SHARE * readings:
        return None
    if not (known[counted].all() and np.isfinite(value) and restriction.is_quadratic()):
        return Assessment(None, is_linear=False)
    with contextlib.suppress(UndefinedLikelihoodError):
        probes = Probes(problem, estimate)
        # What only shapes the mean is not biased, and would become so in ln det A.
        held = probes.in_design()
        weak = np.mean(np.square(estimate.x / errors)[counted]) < 1 / _SHARE
        if not (held.any() and (weak or probes.in_noise(held))):
            moving = ~own & ~held
            needed = probes.in_noise(moving)
            return Assessment(replace(restriction, moving=moving), True) if needed else None
    return Assessment(None, is_linear=True)


def notes_on(problem: Problem, found: Assessment | None) -> list[Note]:
    """What a user must know of a fit's per-record values."""
    layout = problem.layout
    if len(layout.labels) < 2:
        return []
    if problem.has_priors and (scales := scales_of_priors(problem)).any():
        return [(FitWarning, _SCALE.format(listed(np.array(layout.names, object)[scales])))]
    if found is None:
        return []
    opening = f"{OPENING} ({np.sum(layout.groups >= 0)} from {problem.batch.readings} readings)"
    if found.restriction is None:
        return [(FitWarning, _BIASED.format(opening))]
    return [(None, _CORRECTED.format(opening))]
