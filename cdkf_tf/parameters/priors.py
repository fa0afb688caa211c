"""Priors: SciPy's distributions, cut at a parameter's bounds, with their derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.parameters.families import FAMILIES, Term
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# A difference's step, as a share of the distance over which the density changes.
_STEP = 1e-5
_NORMAL_IQR = 1.349
# A share of the mass below this is lost in the rounding of the whole.
_LEAST_SHARE = 1e-15
_EXAMPLE = "as in scipy.stats.lognorm(1, scale=0.5)"


class _Family(NamedTuple):
    """One of the usual families, with its parameters."""

    kernel: Callable[..., Term]
    shapes: tuple[float, ...]
    loc: float
    scale: float

    def __call__(self, x: float) -> Term:
        value, slope = self.kernel((x - self.loc) / self.scale, *self.shapes)
        return value, slope / self.scale


class Prior:
    """One distribution, cut at `lower` and `upper` and scaled to a mass of 1 between them."""

    def __init__(self, given: Any, lower: float, upper: float) -> None:
        _require_frozen(given)
        self._scipy = given
        support = _support_of(given)
        self.lower, self.upper = max(lower, support[0]), min(upper, support[1])
        # Far in the upper tail, only the survival function keeps its digits.
        self._from_above = bool(self._scipy.cdf(self.lower) > 0.5)
        self._first = float(self._tail(self.lower))
        self._mass = float(self._tail(self.upper)) - self._first
        if not (self.lower < self.upper and self._mass > 0):
            raise ValueError(
                f"Param's prior has no mass within the bounds [{lower:g}, {upper:g}]: its middle "
                f"99 % runs from {self._scipy.ppf(0.005):g} to {self._scipy.ppf(0.995):g}"
            )
        low, self.median, high = map(self._quantile, (0.25, 0.5, 0.75))
        self.spread = (high - low) / _NORMAL_IQR
        with np.errstate(all="ignore"):
            ends = filter(math.isfinite, support)
            self._poles = [end for end in ends if not np.isfinite(self._scipy.logpdf(end))]
        if not support[0] <= 0 <= support[1]:
            self._poles.append(0.0)
        self._family = _family_of(given)
        self._constant = -math.log(self._mass)
        if self._family is not None:
            self._constant += float(self._scipy.logpdf(self.median))
            self._constant -= self._family(self.median)[0]

    def _tail(self, x: Any) -> Any:
        """The distribution function, less a constant."""
        return -self._scipy.sf(x) if self._from_above else self._scipy.cdf(x)

    def _quantile(self, share: float) -> float:
        tail = self._first + share * self._mass
        return float(self._scipy.isf(-tail) if self._from_above else self._scipy.ppf(tail))

    def normal_scores(self, x: Array) -> Array:
        """The same values on a scale on which the prior is standard normal."""
        from scipy import special

        share = (self._tail(x) - self._first) / self._mass
        return special.ndtri(np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE))

    def terms(self, values: Sequence[float]) -> list[Term]:
        """The log density and its slope at each value. They are not finite where it is 0 or ∞."""
        if self._family is None:
            return self._by_differences(np.array(values))
        terms = []
        for x in values:
            try:
                value, slope = self._family(x) if self.lower <= x <= self.upper else (math.nan, 0)
            except (ArithmeticError, ValueError):
                value, slope = math.nan, 0
            terms.append((value + self._constant, slope))
        return terms

    def _steps(self, x: Array) -> Array:
        """Steps that shrink toward the points where the log density may be infinite."""
        reach = np.maximum(self.spread, np.abs(x - self.median))
        for pole in self._poles:
            reach = np.minimum(reach, np.abs(x - pole))
        return np.maximum(_STEP * reach, 2 * np.spacing(np.abs(x)))

    def _by_differences(self, x: Array) -> list[Term]:
        steps = self._steps(x)
        points = np.array([np.maximum(x - steps, self.lower), x, np.minimum(x + steps, self.upper)])
        with np.errstate(all="ignore"):
            below, value, above = np.asarray(self._scipy.logpdf(points), float)
            slope = (above - below) / (points[-1] - points[0])
        value = np.where((self.lower <= x) & (x <= self.upper), value + self._constant, np.nan)
        return list(zip(value.tolist(), slope.tolist(), strict=True))

    def curvature(self, x: Array) -> Array:
        """The second derivative of minus the log density, or 0 where there is none."""
        steps = 100 * self._steps(x)
        ends = np.array([np.maximum(x - steps, self.lower), np.minimum(x + steps, self.upper)])
        below, above = (np.array([slope for _, slope in self.terms(end.tolist())]) for end in ends)
        with np.errstate(all="ignore"):
            curvature = (below - above) / (ends[1] - ends[0])
        return np.where(np.isfinite(curvature), curvature, 0)

    def require_start(self, value: float, subject: str) -> None:
        """Refuse a start where the density is 0 or infinite."""
        if not np.isfinite(self.terms([value])[0]).all():
            raise ValueError(
                f"{subject} is {value:g}, outside the support of its prior: start between "
                f"{self.lower:g} and {self.upper:g} where the density is finite and not 0, such as "
                f"at the prior's median, {self.median:.4g}"
            )


class Priors:
    """The priors of the entries of x. An entry without one is flat between its bounds."""

    def __init__(
        self, declared: Sequence[Prior | None], source: np.ndarray, names: Sequence[str]
    ) -> None:
        """`source` gives each entry's position among the `declared` parameters."""
        self._names = names
        self.entries = [
            (prior, np.flatnonzero(source == position).tolist())
            for position, prior in enumerate(declared)
            if prior is not None
        ]
        """Each prior, with the entries of x that it applies to."""
        self.given = np.array([declared[position] is not None for position in source], bool)
        """Which entries have a prior."""

    def log_density(self, x: Array) -> tuple[float, Array]:
        """The log density of all the priors together, and its gradient."""
        values, total, gradient = x.tolist(), 0.0, [0.0] * x.size
        for prior, entries in self.entries:
            terms = prior.terms([values[i] for i in entries])
            for i, (value, slope) in zip(entries, terms, strict=True):
                if not math.isfinite(value + slope):
                    raise UndefinedLikelihoodError(
                        f"the prior of {self._names[i]} has no finite density at {values[i]:g}"
                    )
                total += value
                gradient[i] = slope
        return total, np.array(gradient)

    def terms(self, points: Array) -> tuple[Array, Array]:
        """Each entry's log density and its slope, at K points. They need not be finite."""
        both = np.zeros((*points.shape, 2))
        for prior, entries in self.entries:
            found = prior.terms(points[:, entries].ravel().tolist())
            both[:, entries] = np.reshape(found, (len(points), len(entries), 2))
        return both[..., 0], both[..., 1]

    def curvature(self, x: Array) -> Array:
        """The diagonal of the Hessian of minus the log density. The rest of it is zero."""
        result = np.zeros(x.size)
        for prior, entries in self.entries:
            result[entries] = prior.curvature(x[entries])
        return result

    def require_start(self, x: Array) -> None:
        """Refuse a start where a prior's density is 0 or infinite."""
        for prior, entries in self.entries:
            for i in entries:
                prior.require_start(float(x[i]), f"the start of {self._names[i]}")


def _require_frozen(given: Any) -> None:
    from scipy import stats

    generator = getattr(given, "dist", None)
    if isinstance(generator, stats.rv_continuous):
        return
    if isinstance(given, stats.rv_continuous):
        raise TypeError(f"Param's prior is not frozen: call it with its parameters, {_EXAMPLE}")
    # SciPy's newer classes are no substitute: a pickled stats.Normal comes back standard normal.
    discrete = isinstance(generator or given, stats.rv_discrete)
    raise TypeError(
        f"Param's prior must be a frozen continuous distribution of one number, {_EXAMPLE}, but is "
        f"a {'discrete one' if discrete else type(given).__name__}"
    )


def _support_of(given: Any) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        ends = np.array(given.support(), float)
        quartile = given.ppf(0.25)
    if ends.ndim > 1:
        raise ValueError(
            f"Param's prior has parameters of shape {ends.shape[1:]}, but must be one distribution"
        )
    if not (ends[0] < ends[1] and np.isfinite(quartile)):
        raise ValueError(
            "Param's prior has parameters that SciPy does not allow, such as NaN or a scale that "
            "is not positive and finite"
        )
    return float(ends[0]), float(ends[1])


def _family_of(given: Any) -> _Family | None:
    """The closed form of a frozen distribution, if there is one."""
    from scipy import stats

    generator = given.dist
    # A user's subclass may have another density under the same name.
    name = next((one for one in FAMILIES if type(getattr(stats, one)) is type(generator)), None)
    if name is None:
        return None
    shapes = (generator.shapes or "").replace(",", " ").split()
    named = {"loc": 0.0, "scale": 1.0, **given.kwds}
    named.update(zip([*shapes, "loc", "scale"], given.args, strict=False))
    values = tuple(float(named[shape]) for shape in shapes)
    return _Family(FAMILIES[name], values, float(named["loc"]), float(named["scale"]))
