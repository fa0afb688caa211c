"""Measure `robust=True` on simulated records: python -m experiments.outliers [RUNS [MODEL ...]]

The first table spoils 3 % of the readings by spikes, and compares the robust fit with the fit in
which exactly those readings are missing. The second spoils a single run of 1 to 30 readings, in
models that played no part in the design of the method, and counts the intervals that cover.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cdkf_tf import CdkfWarning, FitWarning, Model, NonlinearModel, Param, Record
from experiments.common import report

SHARE = 0.03
RUNS, SPIKE_RUNS = 400, 10
LONGEST, GAP = 30, 25
PLACES = ("start", "middle", "after a gap", "before a gap", "end")
FAULTS = ("shifted", "stuck", "wild")


class Spikes(NamedTuple):
    """How many readings in a row are spoilt, and the least and the most sds that they are off."""

    run: int
    least: float = 10
    most: float = 150


KINDS = {
    "none": None,
    "single": Spikes(1),
    "runs of three": Spikes(3),
    "runs of three, all of 10 sds": Spikes(3, most=10),
}


class Case(NamedTuple):
    """A model at its true values, a start for its fits, and an experiment."""

    model: Model | NonlinearModel
    start: np.ndarray
    t: np.ndarray
    u: np.ndarray | None


class Trial(NamedTuple):
    """How one record went."""

    robust: float
    plain: float
    """Each fit's largest distance from the ideal one, in that one's standard errors."""
    missed: int
    false: int
    cost: float
    """The robust fit's processor time, over the ideal one's."""


def _switching(count: int, every: int) -> np.ndarray:
    return np.repeat(np.random.default_rng(0).choice([0.0, 1.0], count // every), every)[None]


def _positive(**values: float) -> dict[str, Param]:
    return {name: Param(value, lower=0) for name, value in values.items()}


def lag() -> Case:
    """One state with a stationary start."""
    model = Model(
        F=lambda p: -1 / p.tau,
        C=lambda p: p.gain / p.tau,
        G=1,
        H=1,
        x0_mean=0,
        x0_cov="stationary",
        w_cov=lambda p: p.q,
        v_cov=lambda p: p.r,
        th=_positive(tau=10, gain=2, q=0.005, r=0.01),
    )
    return Case(model, 2 * model.th, np.arange(400.0), _switching(400, 20))


def trend() -> Case:
    """A level with a wandering slope, from a diffuse start, at uneven times."""
    th = _positive(q=0.1, r=1)
    model = Model(
        [[0, 1], [0, 0]], None, [[0], [1]], [[1, 0]], [0, 0], "diffuse", lambda p: p.q,
        lambda p: p.r, th,
    )  # fmt: skip
    return Case(model, 2 * model.th, np.cumsum(np.random.default_rng(0).gamma(4, 0.25, 200)), None)


def two_sensors() -> Case:
    """Two states in series, read by two sensors whose innovations are correlated."""
    model = Model(
        F=lambda p: [[-1 / p.fast, 0], [1 / p.slow, -1 / p.slow]],
        C=lambda p: [[p.gain / p.fast], [0]],
        G=lambda p: [[p.sw], [0]],
        H=[[1, 0], [0.8, 1]],
        x0_mean=[0, 0],
        x0_cov=0.1,
        w_cov=1,
        v_cov=lambda p: [[p.s1**2, 0], [0, p.s2**2]],
        th=_positive(fast=4, slow=15, gain=2, sw=0.2, s1=0.05, s2=0.08),
    )
    return Case(model, 1.5 * model.th, np.arange(300.0), _switching(300, 20))


CASES: dict[str, Callable[[], Case]] = {"lag": lag, "trend": trend, "two sensors": two_sensors}


def spring() -> Case:
    """A lightly damped mass on a spring, from a stationary start."""
    model = Model(
        F=lambda p: [[0, 1], [-p.stiffness, -p.damping]],
        C=lambda p: [[0], [p.gain]],
        G=lambda p: [[0], [p.sw]],
        H=[[1, 0]],
        x0_mean=[0, 0],
        x0_cov="stationary",
        w_cov=1,
        v_cov=lambda p: p.sv**2,
        th=_positive(stiffness=1.5, damping=0.4, gain=1.2, sw=0.25, sv=0.1),
    )
    return Case(model, 1.3 * model.th, 0.4 * np.arange(180), _switching(180, 12))


def drifting_room() -> Case:
    """A heated room beside a disturbance that wanders, from a diffuse start, at uneven times."""
    model = Model(
        F=lambda p: [[-1 / p.tau, 1 / p.tau], [0, 0]],
        C=lambda p: [[p.heater], [0]],
        G=lambda p: [[0], [p.sw]],
        H=[[1, 0]],
        x0_mean=[18, 18],
        x0_cov="diffuse",
        w_cov=1,
        v_cov=lambda p: p.sv**2,
        th=_positive(tau=3, heater=1.5, sw=0.3, sv=0.15),
    )
    t = np.cumsum(np.random.default_rng(1).uniform(0.3, 1.2, 180))
    return Case(model, 1.3 * model.th, t, _switching(180, 10))


def harvested_stock() -> Case:
    """Logistic growth, with a harvest that is switched on and off."""
    model = NonlinearModel(
        drift=lambda t, x, u, p: [p.rate * x[0] * (1 - x[0] / p.top) - 0.3 * u[0] * x[0]],
        output=lambda t, x, u, p: [x[0]],
        G=lambda p: p.sw,
        x0_mean=[6.0],
        x0_cov=1,
        w_cov=1,
        v_cov=lambda p: p.sv**2,
        th=_positive(rate=0.6, top=10, sw=0.15, sv=0.1),
    )
    return Case(model, 1.3 * model.th, 0.5 * np.arange(180), _switching(180, 15))


FRESH_CASES = {"spring": spring, "room": drifting_room, "stock": harvested_stock}


def errors_of(shape: tuple[int, ...], spikes: Spikes, random: np.random.Generator) -> np.ndarray:
    """Errors in sds, for 3 % of the readings. Half of the runs keep one size and one sign."""
    errors, run = np.zeros(shape), spikes.run
    outputs, samples = shape
    places = random.choice(errors.size // run, round(SHARE * errors.size / run), replace=False)
    for place in places:
        count = 1 if random.random() < 0.5 else run
        sizes = np.exp(random.uniform(np.log(spikes.least), np.log(spikes.most), count))
        sizes *= random.choice([-1, 1], count)
        first = min(place // outputs * run, samples - run)
        errors[place % outputs, first : first + run] = sizes
    return errors


def trial(case: Case, spikes: Spikes | None, seed: int) -> Trial:
    """Simulate, spoil and fit one record."""
    model, random = case.model, np.random.default_rng(seed)
    y = model.sim(case.u, case.t, seed=random).y
    variances = np.einsum("kii->ik", model.filter(Record(case.t, case.u, y)).innovation_cov)
    errors = errors_of(y.shape, spikes, random) if spikes else np.zeros(y.shape)
    usual = np.median(variances, axis=1, keepdims=True)
    spoilt = y + errors * np.sqrt(np.where(np.isfinite(variances), variances, usual))
    record, wanted = Record(case.t, case.u, spoilt), errors != 0
    began = time.process_time()
    ideal = model.fit(Record(case.t, case.u, np.where(wanted, np.nan, y)), case.start, check=False)
    between = time.process_time()
    robust = model.fit(record, case.start, check=False, robust=True)
    cost = (time.process_time() - between) / (between - began)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        plain = model.fit(record, case.start, check=False)
    sds, found = np.sqrt(ideal.cov.diagonal()), robust.outliers[0]
    near, far = (float(np.nanmax(np.abs(fit.th - ideal.th) / sds)) for fit in (robust, plain))
    return Trial(near, far, int((wanted & ~found).sum()), int((found & ~wanted).sum()), cost)


def with_a_run(
    case: Case, place: str, length: int, fault: str, size: float, random: np.random.Generator
) -> tuple[Record, np.ndarray]:
    """A record whose first output has one run, `size` innovation sds off or more, and its mask."""
    y = case.model.sim(case.u, case.t, seed=random).y
    variances = case.model.filter(Record(case.t, case.u, y)).innovation_cov[:, 0, 0]
    error, middle = size * np.sqrt(np.median(variances)) * random.choice([-1, 1]), y.shape[1] // 2
    first = {"start": 0, "before a gap": middle - length, "end": y.shape[1] - length}.get(
        place, middle
    )
    wanted = np.zeros(y.shape, bool)
    wanted[0, first : first + length] = True
    if fault == "stuck":
        y[wanted] = y[wanted].max() if error > 0 else y[wanted].min()
    scatter = random.choice([-1, 1], length) * random.uniform(1, 3, length)
    y[wanted] += error * (scatter if fault == "wild" else 1)
    if place == "after a gap":
        y[:, middle - GAP : middle] = np.nan
    if place == "before a gap":
        y[:, middle : middle + GAP] = np.nan
    return Record(case.t, case.u, y), wanted


class RunTrial(NamedTuple):
    """How one record with a run went."""

    covered: np.ndarray
    warned: bool
    exact: bool
    """Whether just the spoilt readings were left out."""
    near: bool
    """Whether every estimate is within a standard error of the ideal fit's."""
    cost: float


def run_trial(case: Case, seed: int) -> RunTrial:
    """The run's place and fault are drawn evenly, and its length and size evenly in logarithm."""
    model, random = case.model, np.random.default_rng(seed)
    length, size = np.exp(random.uniform(np.log([1, 10]), np.log([LONGEST + 1, 150])))
    place, fault = str(random.choice(PLACES)), str(random.choice(FAULTS))
    record, wanted = with_a_run(case, place, int(length), fault, size, random)
    blanked = Record(case.t, case.u, np.where(wanted, np.nan, record.y))
    with warnings.catch_warnings(record=True, action="always", category=CdkfWarning) as caught:
        began = time.process_time()
        ideal = model.fit(blanked, case.start, check=False)
        between = time.process_time()
        caught.clear()
        robust = model.fit(record, case.start, check=False, robust=True)
        cost = (time.process_time() - between) / (between - began)
        low, high = np.transpose(list(robust.conf_int().values()))
    far = np.abs(robust.th - ideal.th) > np.sqrt(ideal.cov.diagonal())
    exact = np.array_equal(robust.outliers[0], wanted)
    return RunTrial(
        (low <= model.th) & (model.th <= high), bool(caught), exact, not far.any(), cost
    )


def spikes_table() -> None:
    """Print how far the fits are from the ideal one."""
    rows = []
    for name, make in CASES.items():
        case = make()
        for kind, spikes in KINDS.items():
            trials = [trial(case, spikes, seed) for seed in range(SPIKE_RUNS)]
            robust, plain, missed, false, cost = np.transpose(trials)
            figures = (f"{robust.max():.2f}", f"{np.median(plain):.0f}", f"{np.median(cost):.0f}")
            rows.append((name, kind, *figures, int(missed.sum()), int(false.sum())))
    header = ["model", "outliers", "robust, worst", "plain, median", "cost", "missed", "false"]
    report("outliers", f"Errors in standard errors, over {SPIKE_RUNS} records each", header, rows)


def runs_table(runs: int, names: list[str]) -> None:
    """Print the coverage of the parameters' 95 % intervals, from the lowest to the highest."""

    def span(covered: np.ndarray) -> str:
        return f"{100 * covered.mean(0).min():.1f} to {100 * covered.mean(0).max():.1f}"

    rows = []
    for name in names:
        case = FRESH_CASES[name]()
        trials = [run_trial(case, seed) for seed in range(runs)]
        covered, warned, exact, near, cost = map(np.array, zip(*trials, strict=True))
        shares = (f"{100 * flags.mean():.1f}" for flags in (warned, exact, near))
        rows.append(
            (name, span(covered), span(covered[~warned]), *shares, f"{np.median(cost):.1f}")
        )
    header = ["model", "coverage", "with no warning", "warned", "exact", "within an error", "cost"]
    report("outlier_runs", f"One run of outliers in each of {runs} records, in %", header, rows)


if __name__ == "__main__":
    if not sys.argv[2:]:
        spikes_table()
    runs_table(int(sys.argv[1]) if sys.argv[1:] else RUNS, sys.argv[2:] or list(FRESH_CASES))
