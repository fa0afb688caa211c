"""One parameter, as a user declares it."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from cdkf_tf.parameters.priors import Prior
from cdkf_tf.support.arrays import as_number


@dataclass(frozen=True)
class Param:
    """A parameter's starting value, with the bounds that a fit keeps it within.

    Parameters
    ----------
    value : float
    lower, upper : float
        An estimate may lie on a bound.
    fixed : bool
        A fixed parameter keeps its value, and has no gradient or standard error.
    per_record : bool
        Each record gets its own estimate, named like `T0[a]`. They all start at `value`.
    prior : frozen SciPy distribution, optional
        Any continuous one, such as `scipy.stats.lognorm(1)`. It is cut at the bounds, and the
        bounds are narrowed to its support. It applies to each record's value of a per-record
        parameter, and has no effect on a fixed one.
    """

    value: float
    lower: float = -math.inf
    upper: float = math.inf
    fixed: bool = False
    _: KW_ONLY
    per_record: bool = False
    prior: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", as_number(self.value, "Param's value"))
        for name, absent in (("lower", -math.inf), ("upper", math.inf)):
            given = getattr(self, name)
            left_out = given is None or np.array_equal(given, absent)
            bound = absent if left_out else as_number(given, f"Param's {name} bound")
            object.__setattr__(self, name, bound)
        for name, flag in (("fixed", self.fixed), ("per_record", self.per_record)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"Param's {name} must be True or False, but is {flag!r}")
        if self.lower > self.upper or (self.lower == self.upper and not self.fixed):
            raise ValueError(
                f"Param's lower bound {self.lower:g} is not below its upper bound {self.upper:g}: "
                "to hold a parameter at one value, pass fixed=True"
            )
        prior = prior_of(self)
        if not self.lower <= self.value <= self.upper:
            raise ValueError(
                f"Param's value is {self.value:g}, outside its bounds "
                f"[{self.lower:g}, {self.upper:g}]"
            )
        if prior is not None:
            prior.require_start(self.value, "Param's value")
            object.__setattr__(self, "lower", prior.lower)
            object.__setattr__(self, "upper", prior.upper)


@dataclass(frozen=True, init=False, repr=False)
class RandomEffect(Param):
    """A standard normal number that each record draws for itself.

    It stands in `th` like any parameter, as in `ka = exp(lka + sd_ka * eta)`. The likelihood
    integrates it out, and the methods for states infer it from a record's readings.

    Parameters
    ----------
    tolerance : float
        How far the integral may put ln L off, for all the records together. The smallest among a
        model's effects counts.
    """

    tolerance: float = 0.01

    def __init__(self, *, tolerance: float = 0.01) -> None:
        super().__init__(0.0)
        object.__setattr__(self, "tolerance", as_number(tolerance, "tolerance", positive=True))

    def __repr__(self) -> str:
        usual = self.tolerance == RandomEffect.tolerance
        return "RandomEffect()" if usual else f"RandomEffect(tolerance={self.tolerance:g})"


def prior_of(param: Param) -> Prior | None:
    """A free parameter's prior, if it has one."""
    if param.prior is None or param.fixed:
        return None
    return Prior(param.prior, param.lower, param.upper)
