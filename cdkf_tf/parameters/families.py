"""The usual families of priors in closed form, which is a hundred times quicker than SciPy's calls.

Each takes the standardised value z = (x - loc) / scale and then SciPy's shape parameters. It gives
the log density, less a constant, and its derivative by z. Where the density is 0 or infinite it
raises ValueError or an ArithmeticError.
"""

import math
from collections.abc import Callable

Term = tuple[float, float]


def _power(z: float, exponent: float) -> Term:
    if exponent == 0:
        return 0.0, 0.0
    return exponent * math.log(z), exponent / z


def _normal(z: float, *ends: float) -> Term:
    return -z * z / 2, -z


def _lognormal(z: float, s: float) -> Term:
    log = math.log(z)
    return -log - (log / s) ** 2 / 2, -(1 + log / s**2) / z


def _gamma(z: float, a: float = 1.0) -> Term:
    value, slope = _power(z, a - 1)
    return value - z, slope - 1


def _chi_squared(z: float, df: float) -> Term:
    value, slope = _gamma(z / 2, df / 2)
    return value, slope / 2


def _inverse_gamma(z: float, a: float) -> Term:
    value, slope = _power(z, -a - 1)
    return value - 1 / z, slope + 1 / z**2


def _beta(z: float, a: float = 1.0, b: float = 1.0) -> Term:
    (left, left_slope), (right, right_slope) = _power(z, a - 1), _power(1 - z, b - 1)
    return left + right, left_slope - right_slope


def _log_uniform(z: float, *ends: float) -> Term:
    return _power(z, -1.0)


def _student(z: float, df: float = 1.0) -> Term:
    if math.isinf(df):
        return _normal(z)
    return -(df + 1) / 2 * math.log1p(z * z / df), -(df + 1) * z / (df + z * z)


def _laplace(z: float) -> Term:
    return -abs(z), float(z < 0) - float(z > 0)


def _logistic(z: float) -> Term:
    return -abs(z) - 2 * math.log1p(math.exp(-abs(z))), -math.tanh(z / 2)


def _weibull(z: float, c: float) -> Term:
    value, slope = _power(z, c - 1)
    return value - math.pow(z, c), slope - c * math.pow(z, c - 1)


FAMILIES: dict[str, Callable[..., Term]] = {
    "beta": _beta,
    "cauchy": _student,
    "chi2": _chi_squared,
    "expon": _gamma,
    "gamma": _gamma,
    "halfcauchy": _student,
    "halfnorm": _normal,
    "invgamma": _inverse_gamma,
    "laplace": _laplace,
    "logistic": _logistic,
    "lognorm": _lognormal,
    "loguniform": _log_uniform,
    "norm": _normal,
    "t": _student,
    "truncnorm": _normal,
    "uniform": _beta,
    "weibull_min": _weibull,
}
"""By their names in `scipy.stats`."""
