"""The Engine: all that the layers above know of a kind of model.

`values` holds every parameter, the fixed ones too. Where a method says so, it may also be a table
with one such row for each record of the batch. Signals are rows, and records lie end to end.
An engine raises UndefinedLikelihoodError where the values make no model.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.stepping import Stepper
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

Plan = Any
"""An immutable value with an engine's numerical choices, such as the solver's steps."""


class Status(enum.IntEnum):
    """How an evaluation went."""

    DEFINED = 0
    UNDEFINED = 1
    """There is no likelihood here, or no finite gradient if that was asked for."""
    COARSE = 2
    """The plan does not serve here. A finer one may."""


class Evaluation(NamedTuple):
    """The criterion at K points of R rows of values. Only DEFINED entries have a meaning."""

    chi: Array
    """K×R. With one row for all the records, it is their sum."""
    gradient: Array
    """K×R×s, by the free parameters, or zeros if it was not asked for.

    For a parameter that is common to the records, only the sum over R has a meaning.
    """
    status: np.ndarray
    """K×R."""


class Total(NamedTuple):
    """The criterion at one point."""

    chi: float
    """-ln L."""
    gradient: Array
    """By the s free parameters, with a row for each record if the values had one.

    For a parameter that is common to the records, only the sum of the rows has a meaning.
    """


class Information(NamedTuple):
    """What the data tell of the s free parameters."""

    matrix: Array
    """s×s."""
    gross: Array
    """Its diagonal if no terms had cancelled. Far below that lies only rounding."""


class Moments(NamedTuple):
    """A distribution of the states and of a reading, at each of N samples."""

    mean: Array
    """n×N."""
    cov: Array
    """N×n×n."""
    y_mean: Array
    """m×N."""
    y_cov: Array
    """N×m×m."""


class Filtering(NamedTuple):
    """One pass of a filter."""

    moments: Moments
    """The state given each sample and those before, and the reading given only those before."""
    standardized: Array
    """m×N, with NaN for a reading that does not count."""
    chi: float
    terms: Array | None = None
    """Each sample's part of chi, if the readings are not all Gaussian."""


def terms_of(filtering: Filtering) -> Array:
    """Each sample's part of chi, but for a constant."""
    if filtering.terms is not None:
        return filtering.terms
    seen, cov = np.isfinite(filtering.standardized).T, filtering.moments.y_cov
    seen = seen & np.isfinite(np.einsum("kii->ki", cov))
    both = seen[:, :, None] & seen[:, None, :]
    logdet = np.linalg.slogdet(np.where(both, cov, np.eye(seen.shape[1])))[1]
    return (logdet + np.square(np.where(seen, filtering.standardized.T, 0)).sum(1)) / 2


class Remark(NamedTuple):
    """Something that a user should know of a model on some data."""

    text: str
    endangers: bool
    """Whether it puts an estimate at risk, and so deserves a warning."""


class Likelihood(Protocol):
    """chi = -ln L for one batch. It is pure: what it gives depends on its arguments alone.

    The `values` of a point are R×p: one row that serves all the records, or a row for each.
    """

    is_exact: bool = False
    """Whether every evaluation keeps the model's tolerance, whatever its plan."""

    def __call__(
        self, values: Array, plan: Plan, *, gradient: bool, strict: bool = False
    ) -> Evaluation:
        """Evaluate K points, K×R×p, in bounded memory. It raises nothing for a bad point.

        The status is COARSE at least where the plan's steps are unstable or far off, and with
        `strict` wherever chi misses the model's tolerance.
        """

    def plan(self, values: Array, current: Plan = None) -> Plan:
        """A plan that keeps the model's tolerance at one point: `current` itself if that does.

        It raises UndefinedLikelihoodError, with the cause, if no plan can.
        """

    def error(self, values: Array, plan: Plan) -> UndefinedLikelihoodError:
        """Why a point's status is UNDEFINED, for the user."""

    def verify(self, values: Array, plan: Plan) -> None:
        """Warn if rounding or the solver may have spoilt chi at one point."""

    def observations(self, plan: Plan) -> int:
        """How many readings count."""

    def thrifty(self, plan: Plan) -> "Likelihood":
        """The same, but undefined wherever it would cost very much more than by this plan."""
        return self

    def rough(self, plan: Plan) -> Plan:
        """A far cheaper plan that is never COARSE, and may be off, or None if there is none."""
        return None

    def pilot(self) -> tuple["Likelihood", float] | None:
        """That of a small share of the samples, with that share, if it is much cheaper."""
        return None

    def relaxations(self, values: Array) -> Sequence["Likelihood"]:
        """Functions with fewer optima, to minimise in turn on the way to this one."""
        return ()


class Engine(Protocol):
    """Computes with a model of n states, r inputs and m outputs. Threads may share it."""

    parameters: Parameters
    n: int
    r: int
    m: int

    def declaring(self, parameters: Parameters) -> Self:
        """The same engine with other declared values. It shares all that has been compiled."""

    def with_parameters(self, parameters: Parameters) -> Self:
        """The same model, in which other parameters are free."""

    def without_process_noise(self, *, exact_start: bool) -> Self:
        """The same model with G = 0, and for an `exact_start` with x0_cov = 0."""

    def require_valid(self, values: Array) -> None:
        """Raise unless the values make a model, whatever the data."""

    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        """chi at one point, with its own plan, and verified. `values` may be a table."""

    def likelihood(self, batch: Batch) -> Likelihood:
        """chi for many evaluations."""

    def expected_information(self, batch: Batch, values: Array) -> Information:
        """The information of a planned experiment. Of its outputs, only the gaps matter."""

    def filter(self, batch: Batch, values: Array) -> Filtering:
        """Filter the records."""

    def smooth(self, batch: Batch, values: Array) -> Moments:
        """The states of one record given all of it, and a new reading without `y_sd`."""

    def predict(self, batch: Batch, values: Array, steps: int) -> Moments:
        """Each sample of one record, given the readings at least `steps` samples before it."""

    def stepper(self, batch: Batch, values: Array) -> Stepper:
        """A running filter for records with this batch's inputs and holds."""

    def delays(self, values: Array) -> Array:
        """Each input's dead time. It is empty if the model declares none."""

    def draw_states(
        self, batch: Batch, values: Array, draws: int, random: np.random.Generator
    ) -> Array:
        """Paths of the state given all of one record, draws×n×N."""

    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """One run's states and outputs."""

    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        """What the model's checks find. Looking for the dangers alone is much quicker."""
