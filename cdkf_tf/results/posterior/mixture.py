"""Average a result over a posterior's draws, so that its bands hold the parameters' uncertainty."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cdkf_tf.engines.readings.predictive import Predictive
from cdkf_tf.results.prediction import Prediction
from cdkf_tf.results.states import States
from cdkf_tf.support.arrays import Array

Result = TypeVar("Result", Prediction, States)

_PAIRS = (("mean", "cov"), ("y_mean", "y_cov"))
# The band of a reading that is not normal costs as much again for each draw, so it uses a share.
_MOST_IN_A_BAND = 50


class _Moments:
    """The running mean and covariance of a mixture of distributions over time."""

    def __init__(self, origin: Array) -> None:
        # Sums of squares about the first mean lose no digits to a large level.
        self._origin, self._count = origin, 0
        self._offsets = np.zeros(origin.shape)
        self._squares = np.zeros((origin.shape[1], len(origin), len(origin)))

    def add(self, mean: Array, cov: Array) -> None:
        offset = mean - self._origin
        self._count += 1
        self._offsets += offset
        self._squares += cov + np.einsum("ik,jk->kij", offset, offset)

    def result(self) -> tuple[Array, Array]:
        offset = self._offsets / self._count
        cov = self._squares / self._count - np.einsum("ik,jk->kij", offset, offset)
        return self._origin + offset, cov


def mixed(results: Iterable[Result]) -> Result:
    """The mean of the means, and the mean of the covariances plus the covariance of the means."""
    moments: dict[tuple[str, str], _Moments] = {}
    predictives: list[tuple[Predictive, ...]] = []
    for result in results:
        predictives.append(result._origin.predictives if result._origin else ())
        for mean, cov in _PAIRS:
            if hasattr(result, mean):
                if (mean, cov) not in moments:
                    moments[mean, cov] = _Moments(getattr(result, mean))
                # After a diffuse start, infinite covariances of either sign may meet.
                with np.errstate(invalid="ignore"):
                    moments[mean, cov].add(getattr(result, mean), getattr(result, cov))
    fields: dict[str, Array] = {}
    for pair, sums in moments.items():
        fields.update(zip(pair, sums.result(), strict=True))
    mixture = copy.copy(result)
    vars(mixture).update(fields)
    if any(predictives) and result._origin:
        chosen = sum(predictives[:: -(-len(predictives) // _MOST_IN_A_BAND)], ())
        mixture.sourced(replace(result._origin, predictives=chosen))
    return mixture
