"""Tests of the standardised innovations, which a right model makes independent standard normal."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cdkf_tf.data.record import Record, signals_of
from cdkf_tf.results.diagnostics import own_effects, residual_tests
from cdkf_tf.results.diagnostics.residual_tests import Outcome, Series
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.support.arrays import Array

FEWEST = 10
_INPUT_LAGS = 5
_USUAL_LEVEL = 0.95
_MOST_IN_VERDICT = 3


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
    "normality": "are not normal: try a transform of the data, such as its logarithm",
    "mean": "do not average zero: give the reading an offset, or look for a missing input",
    "variance": "are not of the size that the model expects: free a noise variance",
    "input": "are correlated with the input {}, whose effect the model gets wrong",
}
_CORRELATED = (
    'The standard errors take the innovations as independent: errors="sandwich" in fit allows for '
    "their correlation."
)
_HEAVY_TAILS = (
    "are not normal, but have heavy tails: look for outliers, make the reading a student_t, or for "
    "plain normal readings without random effects, fit with robust=True"
)
_TAILS_AND_DYNAMICS = (
    "are not normal, but have heavy tails, which wrong dynamics also cause: unless plot() shows "
    "runs of wild readings, mend the dynamics first"
)


@dataclass(frozen=True, repr=False)
class Diagnostics(Reported):
    """The verdict on a fitted model.

    Attributes
    ----------
    tests : tuple of (name, output, input, statistic, p_value, passed)
    untested : tuple of str
        The outputs with fewer than ten values.
    heavy_tailed : tuple of str
        The outputs that fail the test of normality with tails that are too heavy.
    """

    tests: tuple[ResidualTest, ...]
    untested: tuple[str, ...]
    heavy_tailed: tuple[str, ...] = ()
    _advises: bool = field(default=True, kw_only=True, compare=False)

    @property
    def ok(self) -> bool:
        """Every test passed."""
        return all(test.passed for test in self.tests)

    @property
    def failures(self) -> tuple[str, ...]:
        """What failed, in words."""
        return tuple(
            f"The innovations of {test.output} {self._meaning(test)}."
            for test in self.tests
            if not test.passed
        )

    def _meaning(self, test: ResidualTest) -> str:
        if test.name == "normality" and test.output in self.heavy_tailed:
            return _HEAVY_TAILS if self._blames_outliers else _TAILS_AND_DYNAMICS
        return _MEANINGS[test.name].format(test.input)

    @property
    def _blames_outliers(self) -> bool:
        """Whether the tails are heavy though nothing in the past predicts the innovations."""
        dynamics = (test for test in self.tests if test.name in ("whiteness", "input"))
        return bool(self.heavy_tailed) and all(test.passed for test in dynamics)

    @property
    def _wants_sandwich(self) -> bool:
        return self._advises and any(t.name == "whiteness" and not t.passed for t in self.tests)

    @property
    def verdict(self) -> str:
        """The outcome in one line, with the clearest failures first."""
        if not self.tests:
            return f"Diagnostics: none, as no output has {FEWEST} values."
        if self.ok:
            return f"Diagnostics: the innovations pass all {len(self.tests)} tests."
        failed = sorted((test for test in self.tests if not test.passed), key=lambda t: t.p_value)
        parts = [_in_brief(test) for test in failed[:_MOST_IN_VERDICT]]
        if len(failed) > _MOST_IN_VERDICT:
            parts.append(f"{len(failed) - _MOST_IN_VERDICT} more")
        remedies = "; for the heavy tails, try robust=True or a student_t reading"
        advice = remedies if self._blames_outliers else ""
        if self._wants_sandwich:
            advice = '; for errors that allow for the correlation, fit with errors="sandwich"'
        return f"Diagnostics FAILED: {', '.join(parts)}. See diagnostics(){advice}."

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
        lines += [_CORRELATED] * self._wants_sandwich
        lines += [f"{output} has too few values to test." for output in self.untested]
        return report([[("test", "statistic", "p-value", "verdict"), *rows], "\n".join(lines)])


def _in_brief(test: ResidualTest) -> str:
    what = f"{test.name} of" if test.input is None else f"input {test.input} on"
    return f"{what} {test.output} (p = {test.p_value:.1g})"


def diagnose(
    records: Sequence[Record],
    standardized: Array,
    lags: int | None,
    level: float,
    effects: Array | None = None,
    advises: bool = True,
) -> Diagnostics:
    """Test each output. `effects` are those of per-record parameters, from `own_effects`."""
    found = _run_tests(records, standardized, lags, level, effects)
    if not found.tests:
        raise ValueError(f"the tests need at least {FEWEST} values of an output, but none has that")
    return replace(found, _advises=advises)


def verdict(
    records: Sequence[Record],
    standardized: Array,
    effects: Array | None = None,
    advises: bool = True,
) -> str:
    """The line for a fit's summary, however few the values are."""
    found = _run_tests(records, standardized, None, _USUAL_LEVEL, effects)
    return replace(found, _advises=advises).verdict


def to_test(
    records: Sequence[Record], standardized: Array, effects: Array | None
) -> tuple[Array, np.ndarray]:
    """The values that the tests see, m×N, and the number of each sample's record."""
    sizes = np.array([record.t.size for record in records])
    values = own_effects.without(standardized, effects, np.cumsum(sizes) - sizes)
    return values, np.repeat(np.arange(sizes.size), sizes)


def _run_tests(
    records: Sequence[Record],
    standardized: Array,
    lags: int | None,
    level: float,
    effects: Array | None,
) -> Diagnostics:
    first = records[0]
    values, owner = to_test(records, standardized, effects)
    past = [_past_input(records, i, owner) for i in range(len(first.u_names))]
    found: list[tuple[str, str, str | None, Outcome | None]] = []
    untested, heavy = [], []
    for output, row, unadjusted in zip(first.y_names, values, standardized, strict=True):
        series, present = Series.of(row, owner), np.isfinite(row)
        z = series.z
        if z.size < FEWEST:
            untested.append(output)
            continue
        if lags is not None and lags >= z.size:
            raise ValueError(f"lags is {lags}, but {output} has only {z.size} values")
        spent = int(np.isfinite(unadjusted).sum()) - z.size
        own = {
            "whiteness": residual_tests.whiteness(series, lags or series.default_lags()),
            "normality": residual_tests.normality(z),
            "mean": residual_tests.mean(z),
            "variance": residual_tests.variance(z, spent),
        }
        found += [(name, output, None, outcome) for name, outcome in own.items()]
        for name, lagged in zip(first.u_names, past, strict=True):
            found.append(("input", output, name, residual_tests.dependence(z, lagged[present])))
        if residual_tests.shape(z).tails > 0:
            heavy.append(output)
    # Bonferroni's rule keeps the chance of any false alarm within 1 - level.
    least = (1 - level) / max(sum(outcome is not None for *_, outcome in found), 1)
    tests = tuple(
        ResidualTest(name, output, source, *outcome, outcome.p_value >= least)
        for name, output, source, outcome in found
        if outcome is not None
    )
    not_normal = [test.output for test in tests if test.name == "normality" and not test.passed]
    return Diagnostics(tests, tuple(untested), tuple(one for one in not_normal if one in heavy))


def _past_input(records: Sequence[Record], i: int, owner: np.ndarray) -> Array:
    """Input i at the few samples before each, samples × lags, about a level known by then.

    A controller makes the input from the readings up to its own sample. So neither that sample nor
    a mean over later ones may enter, and the level is the mean of the record's own past and of the
    other records. An impulse's level is 0.
    """
    signals = [signals_of(record) for record in records]
    u = np.concatenate([one.u[i] for one in signals])
    sample, start = np.arange(u.size), np.searchsorted(owner, owner)
    earlier = sample[:, None] - np.arange(1, _INPUT_LAGS + 1)
    within = earlier >= start[:, None]
    u = u / (np.abs(u).max() or 1)
    if all(one.hold[i] == "impulse" for one in signals):
        return u[np.maximum(earlier, 0)] * within
    u = u - u[0]  # So that an input at rest gives exactly 0.
    end = np.searchsorted(owner, owner, side="right")
    sums = np.concatenate([[0], np.cumsum(u)])
    level = (sums[-1] - sums[end] + sums[sample]) / np.maximum(u.size - end + sample, 1)
    lagged = u[np.maximum(earlier, start[:, None])] - level[:, None]
    return lagged * within[:, :1]
