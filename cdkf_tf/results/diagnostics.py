"""Tests of the standardised innovations, which a right model makes independent standard normal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from cdkf_tf.data.record import Record
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.support.arrays import Array

FEWEST = 10
_INPUT_LAGS = 5


class ResidualTest(NamedTuple):
    """One test of one output. `name` is "whiteness", "normality", "mean", "variance" or "input"."""

    name: str
    output: str
    input: str | None
    statistic: float
    p_value: float
    passed: bool


_MEANINGS = {
    "whiteness": "are not white, so the model misses some dynamics: try another state",
    "normality": "are not normal: look for outliers, or transform the data",
    "mean": "do not average zero: try a y_offset, or look for a missing input",
    "variance": "are not of the size that the model expects: free a noise variance",
    "input": "are correlated with the input {}, whose effect the model gets wrong",
}


@dataclass(frozen=True, repr=False)
class Diagnostics(Reported):
    """The verdict on a fitted model.

    Attributes
    ----------
    tests : tuple of (name, output, input, statistic, p_value, passed)
    untested : tuple of str
        The outputs with fewer than ten values.
    """

    tests: tuple[ResidualTest, ...]
    untested: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Every test passed."""
        return all(test.passed for test in self.tests)

    @property
    def failures(self) -> tuple[str, ...]:
        """What failed, in words."""
        return tuple(
            f"The innovations of {test.output} {_MEANINGS[test.name].format(test.input)}."
            for test in self.tests
            if not test.passed
        )

    def summary(self) -> Report:
        """The tests and the verdict, as text that a notebook shows as a table."""
        rows = [
            (
                f"{test.output}: {test.name}" + ("" if test.input is None else f" {test.input}"),
                f"{test.statistic:.4g}",
                f"{test.p_value:.2g}",
                "passed" if test.passed else "FAILED",
            )
            for test in self.tests
        ]
        lines = list(self.failures) or ["No test finds fault with the model."]
        lines += [f"{output} has too few values to test." for output in self.untested]
        return report([[("test", "statistic", "p-value", "verdict"), *rows], "\n".join(lines)])


def default_lags(count: int) -> int:
    """How many autocorrelations of `count` values are worth a look."""
    return max(min(20, count // 5), 1)


def autocorrelation(z: Array, lags: int) -> Array:
    """At lags 1 to `lags`."""
    z = z - z.mean()
    return np.array([z[lag:] @ z[:-lag] for lag in range(1, lags + 1)]) / (z @ z or 1)


def diagnose(
    records: Sequence[Record], standardized: Array, lags: int | None, level: float
) -> Diagnostics:
    """Test each output. Leaving out gaps and joining records keeps the values independent."""
    first = records[0]
    found: list[tuple[str, str, str | None, float, float]] = []
    untested = []
    for output, z in zip(first.y_names, standardized, strict=True):
        present = np.isfinite(z)
        if present.sum() < FEWEST:
            untested.append(output)
            continue
        if lags is not None and lags >= present.sum():
            raise ValueError(f"lags is {lags}, but {output} has only {present.sum()} values")
        z = z[present]
        found += [(name, output, None, value, p) for name, value, p in _own_tests(z, lags)]
        for i, name in enumerate(first.u_names):
            if result := _input_test(z, _lagged(records, i)[present]):
                found.append(("input", output, name, *result))
    if not found:
        raise ValueError(f"the tests need at least {FEWEST} values of an output, but none has that")
    # Bonferroni's rule keeps the chance of any false alarm within 1 - level.
    least = (1 - level) / len(found)
    tests = [
        ResidualTest(name, output, source, float(statistic), float(p), bool(p >= least))
        for name, output, source, statistic, p in found
    ]
    return Diagnostics(tuple(tests), tuple(untested))


def _own_tests(z: Array, lags: int | None) -> Iterator[tuple[str, float, float]]:
    count, lags = z.size, lags or default_lags(z.size)
    weights = count * (count + 2) / (count - np.arange(1, lags + 1))
    ljung_box = float(weights @ autocorrelation(z, lags) ** 2)
    yield "whiteness", ljung_box, stats.chi2.sf(ljung_box, lags)
    omnibus, p = stats.normaltest(z) if np.ptp(z) > 1e-9 else (np.inf, 0.0)
    yield "normality", omnibus, p
    yield "mean", z.mean(), 2 * stats.norm.sf(abs(z.mean()) * np.sqrt(count))
    tail = min(stats.chi2.sf(z @ z, count), stats.chi2.cdf(z @ z, count))
    yield "variance", float(z @ z) / count, 2 * tail


def _lagged(records: Sequence[Record], i: int) -> Array:
    """Input i at each sample and the few before it, samples × lags."""
    blocks = []
    for record in records:
        assert record.u is not None
        earlier = np.arange(record.t.size)[:, None] - np.arange(_INPUT_LAGS + 1)
        blocks.append(record.u[i][np.maximum(earlier, 0)])
    return np.vstack(blocks)


def _input_test(z: Array, lagged: Array) -> tuple[float, float] | None:
    """The score test of regressing z on the lagged input, unless that is constant."""
    varying = lagged[:, np.ptp(lagged, axis=0) > 0]
    if not varying.size:
        return None
    basis = linalg.orth(varying - varying.mean(0), 1e-8)
    statistic = float(np.sum((z @ basis) ** 2) / (z.var() or 1))
    return statistic, stats.chi2.sf(statistic, basis.shape[1])
