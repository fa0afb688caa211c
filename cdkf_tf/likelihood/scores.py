"""Each sample's own part of the gradient of ln L at an estimate."""

import warnings
from typing import NamedTuple

import numpy as np

from cdkf_tf.engines.protocol import terms_of
from cdkf_tf.inference.profile.quantity import Region
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning

# A central difference over this share of a standard error, or of a parameter's size if that is
# less, is right to about 1e-3, and stays far above the error of a solver's steps.
_OF_ERROR, _OF_SIZE = 0.1, 0.02
# A direction with less than this share of the largest error holds only rounding.
_EMPTY = 1e-7


class Scores(NamedTuple):
    """Of one record, along q directions that all records share."""

    samples: Array
    """A row for each sample that counts."""
    slopes: Array
    """A row for each reading that counts: how its prediction moves, in standard deviations."""
    basis: Array
    """q×k. It takes either to the coordinates in which the estimate's covariance is I."""


def by_sample(problem: Problem, region: Region) -> list[Scores]:
    """For each record with a reading that counts, by differences of the filter's terms."""
    estimate, layout = region.estimate, problem.layout
    x, count = estimate.x, len(problem.records)
    slots = np.array([layout.slots(i if layout.labels else 0) for i in range(count)])
    moves = _moves(region, slots)
    with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
        centre = problem.filter(x)
        counts = np.isfinite(centre.standardized).T
        sds = np.sqrt(np.einsum("kii->ki", centre.moments.y_cov))
        terms, slopes = np.zeros((len(sds), len(moves))), np.zeros((*sds.shape, len(moves)))
        for j, move in enumerate(moves):
            up, down = problem.filter(x + move), problem.filter(x - move)
            terms[:, j] = (terms_of(down) - terms_of(up)) / 2
            change = (up.moments.y_mean - down.moments.y_mean).T / 2
            np.divide(change, sds, out=slopes[..., j], where=counts & np.isfinite(sds))
    found, sizes = [], region.sizes()[:, None]
    for rows, own in zip(
        np.split(np.arange(len(sds)), problem.batch.starts[1:]), slots, strict=True
    ):
        rows = rows[counts[rows].any(1)]
        units = np.where(region.errors[own, None] > 0, region.errors[own, None], sizes[own])
        basis = np.linalg.lstsq(moves.T[own] / units, estimate.factor[own] / units)[0]
        if rows.size:
            found.append(Scores(terms[rows], slopes[rows][counts[rows]], basis))
    return found


def _moves(region: Region, slots: np.ndarray) -> Array:
    """Steps of x, one in each row, that span what the data determine of any one record's values.

    A per-record parameter moves in all the records at once, as no record feels another's.
    """
    estimate, errors = region.estimate, region.errors
    loose = errors > 0
    usual = np.array([np.median(one[one > 0]) if one.any() else 1 for one in errors[slots].T])
    unit = estimate.factor / np.where(loose, errors, 1)[:, None]
    variances, axes = np.linalg.eigh(sum(unit[own] @ unit[own].T for own in slots) / len(slots))
    kept = variances > _EMPTY**2 * variances.max()
    moves = np.zeros((kept.sum(), errors.size))
    moves[:, slots] = (usual[:, None] * axes[:, kept] * np.sqrt(variances[kept])).T[:, None]
    moves *= _OF_ERROR * loose
    x = estimate.x
    # A parameter that is undetermined has errors that tell nothing of its size.
    sizes = np.where(estimate.undetermined & (x != 0), np.abs(x), region.sizes())
    room = np.minimum(_OF_SIZE * sizes, _OF_ERROR * np.minimum(x - region.lower, region.upper - x))
    excess = np.abs(moves) / np.where(room > 0, room, np.inf)
    return moves * (room > 0) / np.maximum(excess.max(1, keepdims=True), 1)


def by_record(problem: Problem, region: Region) -> Array:
    """The gradient for each record with a reading, in the coordinates of `Scores.basis`."""
    estimate, layout, rows = region.estimate, problem.layout, []
    for i, part in enumerate(problem.batch.parts):
        if part.readings:
            found = problem.engine.evaluate(part, problem.values_of(estimate.x, i), gradient=True)
            rows.append(found.gradient @ estimate.factor[layout.slots(i if layout.labels else 0)])
    return np.array(rows)
