"""Figures that follow from a fit's parameters, with their uncertainty."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.inference.profile import figures, intervals
from cdkf_tf.inference.profile.marginal import Marginals, warn_of_no_share
from cdkf_tf.inference.profile.quantity import Quantity, Region
from cdkf_tf.results.fit import delta
from cdkf_tf.results.fit.findings import SUMMARY_LEVEL, Findings
from cdkf_tf.results.source import import_pandas
from cdkf_tf.results.tables import Report, Reported, interval_header, report
from cdkf_tf.support.arrays import Array, as_choice, as_level
from cdkf_tf.support.errors import FitWarning, warn

if TYPE_CHECKING:
    import pandas as pd

_METHODS = ("auto", "wald", "profile")
# A figure that changes by less than this share of its value is taken to be constant.
_CONSTANT = 1e-9
# The error of a first correction is about its square, so past this share it exceeds a quarter.
_BENT = 0.5
PROFILED = "* The interval is from the profile likelihood."
MARGINAL = "* The interval is from the marginal posterior, which is not normal."


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Reported):
    """A function of the parameters. The fields are floats, or arrays of the function's shape.

    Attributes
    ----------
    value : float or array
    stderr : float or array
        Infinite if the data do not determine the figure. NaN if it rests only on parameters that
        are on a bound, or if the fit failed.
    interval : (low, high)
    level : float
    profiled : bool or array of bool
        Whether the interval is from the profile likelihood.
    labels : tuple of str
        A name for each number, row by row.
    """

    value: Any
    stderr: Any
    interval: tuple[Any, Any]
    level: float
    profiled: Any
    labels: tuple[str, ...]
    _footnote: str = field(default=PROFILED, kw_only=True)

    @classmethod
    def of(
        cls,
        value: Array,
        stderr: Array,
        interval: tuple[Array, Array],
        level: float,
        profiled: np.ndarray | None = None,
        labels: tuple[str, ...] | None = None,
    ) -> "Derived":
        """From arrays of one shape. Those with no axis become plain numbers."""

        def plain(array: Any) -> Any:
            return np.asarray(array).item() if np.ndim(array) == 0 else array

        shape = np.shape(value)
        labels = labels or tuple(f"figure{list(index) or ''}" for index in np.ndindex(shape))
        profiled = np.zeros(shape, bool) if profiled is None else profiled
        ends = (plain(interval[0]), plain(interval[1]))
        return cls(plain(value), plain(stderr), ends, level, plain(profiled), labels)

    def _columns(self) -> dict[str, np.ndarray]:
        fields = (self.value, self.stderr, *self.interval, self.profiled)
        names = ("value", "stderr", "low", "high", "profiled")
        return dict(zip(names, map(np.ravel, fields), strict=True))

    def summary(self) -> Report:
        """The figures as text, which a notebook shows as a table."""
        rows = [["", "value", "std. error", *interval_header(self.level), ""]]
        for label, value, stderr, low, high, profiled in zip(
            self.labels, *self._columns().values(), strict=True
        ):
            error = "none" if np.isnan(stderr) else f"{stderr:.3g}".replace("inf", "undetermined")
            rows.append(
                [label, f"{value:.6g}", error, f"{low:.6g}", f"{high:.6g}", "*" if profiled else ""]
            )
        return report(
            [rows, self._footnote] if np.any(self.profiled) else [[row[:-1] for row in rows]]
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row for each number, with the columns value, stderr, low, high and profiled."""
        return import_pandas().DataFrame(self._columns(), index=list(self.labels), copy=True)


def derive(
    findings: Findings,
    quantity: Quantity,
    level: float,
    method: str,
    progress: bool | None,
    labels: tuple[str, ...] | None = None,
) -> Derived:
    """A quantity's value at the estimate, with its error and interval."""
    level, method = as_level(level), as_choice(method, "method", _METHODS)
    region = findings.region
    line = delta.tangent(quantity, region)
    if np.isnan(line.value).any():
        raise ValueError("the function gives NaN at the estimate")
    low, high = delta.wald(line.value, line.stderr, level)
    profiled = np.zeros(line.value.shape, bool)
    if findings.sandwich is not None and method != "profile":
        low, high = _by_sandwich(findings, quantity, line, level, images=method == "auto")
        return Derived.of(line.value, line.stderr, (low, high), level, profiled, labels)
    if method == "wald" or (method == "auto" and region.estimate.fault):
        return Derived.of(line.value, line.stderr, (low, high), level, profiled, labels)

    if method == "auto" and findings.restricted is not None:
        low, high = derive(findings.restricted, quantity, level, method, progress).interval
        return Derived.of(line.value, line.stderr, (low, high), level, ~profiled, labels)

    rule, several = "wald" if method == "auto" else method, []
    for index in np.ndindex(line.value.shape):
        one = quantity.entry(index)
        read = _dependence(one, region, line.slopes[index])
        if len(read) == 1 and (own := _own_interval(findings, read[0], level, rule, progress)):
            with np.errstate(all="ignore"):
                low[index], high[index] = figures.image(one, region.estimate.x, read[0], own[0])
            profiled[index] = own[1]
        elif read and np.isfinite(line.value[index]):
            on_ridge = (region.estimate.undetermined & ~region.estimate.ran_off)[read].any()
            if method == "profile" or not (on_ridge and np.isinf(line.stderr[index])):
                several.append(index)
    if several and not findings.has_model and method == "auto":
        found = {i: _from_saved_intervals(findings, quantity.entry(i), level) for i in several}
        for index, ends in found.items():
            low[index], high[index] = (low[index], high[index]) if ends is None else ends
        if any(ends is None for ends in found.values()):
            warn(
                "this interval needs the profile likelihood, and without the model is only the "
                "value ± its errors: pass model= to Fit.load",
                FitWarning,
            )
    elif several:
        value, stderr, *wald = (np.array([a[i] for i in several]) for a in (*line[:2], low, high))
        ends = _profile(
            findings, [quantity.entry(i) for i in several], stderr, level, rule, progress
        )
        same = intervals.agree(np.column_stack(wald), ends, value) & (method == "auto")
        for index, own_ends, stands in zip(
            several, ends, same & np.isfinite(ends).all(1), strict=True
        ):
            if not stands:
                (low[index], high[index]), profiled[index] = own_ends, True
    result = Derived.of(line.value, line.stderr, (low, high), level, profiled, labels)
    is_marginal = findings.log_prior is not None and method == "auto"
    return replace(result, _footnote=MARGINAL) if is_marginal else result


def _by_sandwich(
    findings: Findings, quantity: Quantity, line: delta.Tangent, level: float, *, images: bool
) -> tuple[Array, Array]:
    """The value ± its errors, or with `images` that of one parameter's interval if it serves."""
    assert findings.sandwich is not None
    region, quantiles = findings.region, findings.sandwich.quantiles(level)
    low, high = delta.wald(line.value, line.stderr, level)
    for index in np.ndindex(line.value.shape):
        one = quantity.entry(index)
        read = _dependence(one, region, line.slopes[index])
        if images and len(read) == 1 and not region.estimate.fault:
            own = findings.confidence(level).ends[read[0]]
            with np.errstate(all="ignore"):
                low[index], high[index] = figures.image(one, region.estimate.x, read[0], own)
        elif np.isfinite(line.stderr[index]):
            reach = quantiles[read].max(initial=0) * line.stderr[index]
            low[index], high[index] = line.value[index] - reach, line.value[index] + reach
    return low, high


def _dependence(figure: Quantity, region: Region, slopes: Array) -> list[int]:
    """The parameters that a figure changes with. One that it reads may cancel out."""
    x, sizes = region.estimate.x, np.maximum(region.sizes(), np.abs(region.start))
    read = list(figure.inputs(x))
    if slopes[read].all():
        return read
    # Away from the estimate, a factor of zero or a turning point cannot hide a parameter.
    shares = np.random.default_rng(0).uniform(0.3, 0.6, x.size)
    down, up = (
        np.clip(x + way * shares * size, region.lower, region.upper)
        for way, size in ((-1, region.sizes()), (1, sizes))
    )

    def matters(i: int) -> bool:
        for here, there in ((x, up), (x, down), (up, x), (down, x)):
            values = [
                figure.attempt(np.where(np.arange(x.size) == i, one, here)) for one in (here, there)
            ]
            if values[0] is None or values[1] is None:
                continue
            if not np.isclose(values[0], values[1], rtol=_CONSTANT, atol=0, equal_nan=True):
                return True
        return False

    return [i for i in read if slopes[i] or matters(i)]


def _from_saved_intervals(findings: Findings, figure: Quantity, level: float) -> Array | None:
    """Without the model: the figure where Wald's line ends, bent as the saved intervals are.

    It is None if that is far from the value ± its errors, since it is then no more than a guess.
    """
    region, estimate = findings.region, findings.estimate
    line, z = delta.tangent(figure, region), intervals.normal_quantile(level)
    if estimate.at_edge or not 0 < line.stderr < np.inf:
        return None
    move = z * estimate.factor @ (line.slopes @ estimate.factor) / line.stderr
    with np.errstate(all="ignore"):
        saved = np.abs(findings.confidence(SUMMARY_LEVEL).ends.T - estimate.x)
        saved = saved / (intervals.normal_quantile(SUMMARY_LEVEL) * estimate.stderr)
        saved[:, line.slopes == 0] = 1
        places = [estimate.x + way * np.where(way < 0, *saved) for way in (-move, move)]
    ends = np.array([figure.attempt(np.clip(x, region.lower, region.upper)) for x in places], float)
    miss = np.abs(ends - delta.wald(line.value, line.stderr, level))
    return ends if (miss < _BENT * z * line.stderr).all() else None


def _own_interval(
    findings: Findings, i: int, level: float, rule: str, progress: bool | None
) -> tuple[Array, bool] | None:
    """A parameter's interval and whether it is a profile's, or None for lack of the model."""
    at_hand = (level, rule) in findings.kept_intervals or findings.has_model
    if not (at_hand or rule == "profile" or findings.nearly_wald()[i]):
        return None
    found = findings.confidence(level, rule, progress, only=i)
    return found.ends[i], bool(found.profiled[i])


def _profile(
    findings: Findings,
    quantities: list[Quantity],
    stderr: Array,
    level: float,
    rule: str,
    progress: bool | None,
) -> Array:
    """The intervals of figures of several parameters."""
    estimate = findings.estimate
    depth = intervals.normal_quantile(level) * (findings.widening if rule == "wald" else 1)
    with findings.profiling("profile", progress) as objective, np.errstate(all="ignore"):
        if rule == "wald" and findings.log_prior is not None:
            ends = Marginals(objective, estimate).of_figures(quantities, level)
            if not np.isnan(ends).any():
                return ends
            warn_of_no_share(["this figure"])
        profiler = intervals.Profiler(objective, estimate, intervals.EFFORTS[rule])
        shoulder = profiler.shoulder(profiler.ends(np.zeros(estimate.x.size, bool), depth))
        determined = (stderr > 0) & (stderr < np.inf)
        ends = figures.Tethered(profiler, quantities, determined, shoulder).ends(depth)
    profiler.warn_if_higher()
    return ends
