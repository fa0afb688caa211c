"""What a search found. It is plain data, and can be stored as JSON and arrays."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import FitWarning, IdentifiabilityWarning

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Note = tuple[type[FitWarning] | None, str]
"""A text, with the kind of warning that it deserves, if any."""

_ARRAYS = ("factor", "directions", "on_bound", "ran_off")
_CATEGORIES = {"": None, "FitWarning": FitWarning, "IdentifiabilityWarning": IdentifiabilityWarning}


class Maximum(NamedTuple):
    """A place where starts ended."""

    loglik: float
    """ln L there, or with priors the log posterior."""
    th: Array
    count: int  # type: ignore[assignment]
    """How many starts ended there."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where a search ended, for s free parameters. Everything is in the user's units."""

    optimizer: "OptimizeResult"
    """Has `x`, `fun`, `jac`, `nfev`, `nit`, `success`, `status` and `message`."""
    factor: Array
    """s×k. A figure with gradient g has the variance |g @ factor|², if it is determined.

    It is determined if it does not change along `directions`. A parameter on a bound has a row of
    zeros. All is NaN where the fit gives no errors.
    """
    directions: Array
    """Changes of the parameters that the data cannot see, one in each row.

    They are the ridges, and the ways along which parameters ran off.
    """
    on_bound: np.ndarray
    """Which parameters count as held at a bound, or at a corner of the likelihood."""
    ran_off: np.ndarray
    """Which parameters the likelihood drives toward a limit, such as 0 or infinity."""
    fault: str | None
    """Why this is no optimum, or None if it is one."""
    notes: list[Note]
    """What the user must be told."""
    maxima: tuple[Maximum, ...] = ()
    """The distinct ends of all the starts, best first."""

    @property
    def x(self) -> Array:
        """The parameters."""
        return self.optimizer.x

    @property
    def undetermined(self) -> np.ndarray:
        """Which parameters the data do not determine on their own."""
        return np.count_nonzero(self.directions, axis=0) > 0

    @property
    def at_edge(self) -> bool:
        """Whether a parameter is stuck, so that errors from the Hessian may be too small."""
        return bool((self.on_bound | self.ran_off).any())

    @functools.cached_property
    def stderr(self) -> Array:
        """The standard errors: NaN on a bound, and infinite where not determined."""
        errors = np.sqrt(np.einsum("ij,ij->i", self.factor, self.factor))
        errors[self.undetermined] = np.inf
        errors[self.on_bound] = np.nan
        return errors

    @functools.cached_property
    def cov(self) -> Array:
        """The covariance, s×s. It is NaN beside a parameter without a finite standard error."""
        cov = self.factor @ self.factor.T
        lost = np.flatnonzero(~np.isfinite(self.stderr))
        cov[lost] = cov[:, lost] = np.nan
        cov[lost, lost] = self.stderr[lost]
        return cov

    def as_data(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The part that JSON can hold, and the arrays by name."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {"x": self.x, "jac": self.optimizer.jac}
        arrays["maxima"] = np.reshape([one.th for one in self.maxima], (-1, self.x.size))
        result = self.optimizer
        plain = {
            "fault": self.fault,
            "notes": [[kind.__name__ if kind else "", text] for kind, text in self.notes],
            "maxima": [[one.loglik, one.count] for one in self.maxima],
            "optimizer": {
                "fun": float(result.fun),
                "success": bool(result.success),
                "message": str(result.message),
                **{name: int(result.get(name, 0)) for name in ("nfev", "njev", "nit", "status")},
            },
        }
        return plain, arrays

    @classmethod
    def from_data(cls, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Estimate":
        """The reverse of `as_data`. Damaged data raise KeyError, TypeError or ValueError."""
        from scipy.optimize import OptimizeResult

        # The first files held only the best end.
        ends = plain.get("maxima", [[-plain["optimizer"]["fun"], 1]])
        places = arrays.get("maxima", arrays["x"][None])
        pairs = zip(ends, places, strict=True)
        estimate = cls(
            OptimizeResult(plain["optimizer"], x=arrays["x"], jac=arrays["jac"]),
            fault=plain["fault"],
            notes=[(_CATEGORIES[category], str(text)) for category, text in plain["notes"]],
            maxima=tuple(Maximum(float(value), x, int(count)) for (value, count), x in pairs),
            **{name: arrays[name] for name in _ARRAYS},
        )
        shapes = (estimate.factor.shape[:-1], estimate.directions.shape[1:], estimate.x.shape)
        masks = (estimate.on_bound, estimate.ran_off)
        if (
            len({*shapes, places.shape[1:], *(mask.shape for mask in masks)}) > 1
            or estimate.x.ndim != 1
        ):
            raise ValueError("the estimate's arrays do not agree in their shapes")
        if any(mask.dtype != bool for mask in masks):
            raise ValueError("the estimate's masks do not hold booleans")
        return estimate
