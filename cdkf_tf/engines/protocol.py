"""The Engine: all that the layers above know of a kind of model.

`values` holds every parameter, the fixed ones too. Where a method says so, it may also be a table
with one such row for each record of the batch. Signals are rows, and records lie end to end.
An engine raises UndefinedLikelihoodError where the values make no model.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.support.arrays import Array


class Evaluation(NamedTuple):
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


class Remark(NamedTuple):
    """Something that a user should know of a model on some data."""

    text: str
    endangers: bool
    """Whether it puts an estimate at risk, and so deserves a warning."""


class Criterion(Protocol):
    """chi for one batch, as a function of the values. It may be a table of them if prepared so."""

    def evaluate(self, values: Array, *, gradient: bool) -> Evaluation:
        """chi, and its gradient if that is asked for."""

    def information(self, values: Array) -> Information:
        """The information in the data at hand, for one row of values."""

    def refine(self, values: Array) -> bool:
        """Make the numerical method good enough at `values`, and say whether that changed chi."""

    def relaxations(self) -> Sequence["Criterion"]:
        """Criteria with fewer optima, to minimise in turn on the way to this one."""

    def verify(self, values: Array) -> None:
        """Warn if rounding may have spoilt chi at `values`."""

    def observations(self) -> int:
        """How many readings count."""


class Engine(Protocol):
    """Computes with a model of n states, r inputs and m outputs. Threads may share it."""

    parameters: Parameters
    n: int
    r: int
    m: int

    def declaring(self, parameters: Parameters) -> Self:
        """The same engine with other declared values. It shares all that has been compiled."""

    def require_valid(self, values: Array) -> None:
        """Raise unless the values make a model, whatever the data."""

    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Evaluation:
        """chi once, refined and verified. `values` may be a table."""

    def prepare(self, batch: Batch, values: Array) -> Criterion:
        """chi for many evaluations near `values`, which may be a table."""

    def expected_information(self, batch: Batch, values: Array) -> Information:
        """The information of a planned experiment. Of its outputs, only the gaps matter."""

    def filter(self, batch: Batch, values: Array) -> Filtering:
        """Filter the records."""

    def smooth(self, batch: Batch, values: Array) -> Moments:
        """The states of one record given all of it, and a new reading without `y_sd`."""

    def predict(self, batch: Batch, values: Array, steps: int) -> Moments:
        """Each sample of one record, given the readings at least `steps` samples before it."""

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
