"""Figures that follow from a fit's parameters, with their uncertainty."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.inference import derived, derived_profile
from cdkf_tf.inference.derived import Quantity, Tangent
from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.results.source import import_pandas
from cdkf_tf.results.tables import Report, Reported, interval_header, report
from cdkf_tf.support import tasks
from cdkf_tf.support.arrays import Array, as_choice, as_level
from cdkf_tf.support.errors import FitWarning, warn

if TYPE_CHECKING:
    import pandas as pd

_METHODS = ("auto", "wald", "profile")
_CONSTANT = 1e-9
PROFILED = "* The interval is from the profile likelihood."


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
        return report([rows, PROFILED] if np.any(self.profiled) else [[row[:-1] for row in rows]])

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
    line = derived.tangent(quantity, region)
    if np.isnan(line.value).any():
        raise ValueError("the function gives NaN at the estimate")
    low, high = derived.wald(line.value, line.stderr, level)
    profiled = np.zeros(line.value.shape, bool)
    if method == "wald" or (method == "auto" and region.estimate.fault):
        return Derived.of(line.value, line.stderr, (low, high), level, profiled, labels)

    objective = findings.objective() if findings.has_model or method == "profile" else None
    with tasks.progress_bar(progress, "profile", None, " evaluations") as bar:
        for index in np.ndindex(line.value.shape):
            one = quantity.entry(index)
            own = Tangent(line.value[index], line.stderr[index], line.slopes[index])
            if own.stderr == 0 and not own.slopes.any() and not _is_turning(one, findings):
                continue
            if not np.isfinite(own.value) or (method == "auto" and np.isinf(own.stderr)):
                continue
            regular = method == "auto" and own.stderr > 0
            if regular and derived.wald_holds(one, own, region, objective, level):
                continue
            if objective is None:
                warn(
                    "this interval needs the profile likelihood, and without the model is only "
                    "the value ± its errors: pass model= to Fit.load",
                    FitWarning,
                )
                break
            ticking = replace(objective, tick=bar.update)
            low[index], high[index] = derived_profile.interval(one, own, region, ticking, level)
            profiled[index] = True
    return Derived.of(line.value, line.stderr, (low, high), level, profiled, labels)


def _is_turning(quantity: Quantity, findings: Findings) -> bool:
    """Whether a figure with no slope at the estimate is nonetheless no constant."""
    region = findings.region
    x = region.estimate.x
    others = (np.clip(x + sign * region.sizes(), region.lower, region.upper) for sign in (-0.5, 1))
    values = [value for value in map(quantity.attempt, others) if value is not None]
    return not np.allclose(values, quantity.value(x), rtol=_CONSTANT, atol=0)
