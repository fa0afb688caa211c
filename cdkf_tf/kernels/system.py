"""What the kernels take: a model's matrices, and data laid out for one loop.

n states, r inputs, m outputs, K rows of transitions, L samples with padding.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

SAFE_LOSS = 1e7
"""Rounding magnified this much still leaves nine digits."""


class Dynamics(NamedTuple):
    """dx/dt = F x + C u + b + noise of intensity W = G Q Gᵀ, from N(x0, P0)."""

    F: tf.Tensor
    C: tf.Tensor
    W: tf.Tensor
    x0: tf.Tensor
    P0: tf.Tensor
    b: tf.Tensor
    """It has no column if the drift has no constant term."""


class Sensor(NamedTuple):
    """y = H x + D (u, 1) + N(0, R). The last column of D is the offset."""

    H: tf.Tensor
    D: tf.Tensor
    R: tf.Tensor

    def at(self, variance: tf.Tensor) -> "Sensor":
        """With a Sample's own variances added to R."""
        if not variance.shape[0]:
            return self
        return self._replace(R=self.R + variance * np.eye(variance.shape[0]))


class Transition(NamedTuple):
    """x ← Φ x + Γ v + N(0, Q) over one interval, or a stack of K of them.

    Row 0 of a stack starts a record: Φ = 0, Q = P0, and x0 is the last column of Γ. So one loop
    runs through any number of records.
    """

    Phi: tf.Tensor
    Gamma: tf.Tensor
    Q: tf.Tensor


class Grid(NamedTuple):
    """The interval lengths, in rows 1 to `used - 1`, and zero elsewhere."""

    lengths: tf.Tensor
    used: tf.Tensor
    switches: Any = ()
    """Switches, if there are any."""


class Switches(NamedTuple):
    """Changes of held inputs, and impulses, inside intervals that each have a row of their own."""

    remaining: Grid
    """For each switch from row 1 on, the time from it to the end of its interval."""
    row: tf.Tensor
    """The row of that interval."""
    amounts: tf.Tensor
    """The changes and the impulses, laid out as a Sample's `v` but ending in 0."""


class Sample(NamedTuple):
    """One sample's columns, or a stack of L of them."""

    v: tf.Tensor
    """The input since the step before, as a polynomial on [0, 1] by rising power. If the batch
    has impulses, then those given at the beginning of the step. And last, 1."""
    u: tf.Tensor
    """The input at the sample, with 0 for an impulse, and then 1."""
    y: tf.Tensor
    """The outputs, with 0 where missing."""
    observed: tf.Tensor
    """1 for each output that was measured, else 0."""
    variance: tf.Tensor
    """What `y_sd` adds to each reading's variance. It has no rows if no record has a `y_sd`."""


class Data(NamedTuple):
    """All the records, end to end."""

    samples: Sample
    index: tf.Tensor
    """The row of the Transition that leads to each sample."""
    count: tf.Tensor
    regular_from: tf.Tensor
    """From this sample on, all have the same interval and the same outputs observed."""


class Criterion(NamedTuple):
    """What a filter makes of the data."""

    chi: tf.Tensor
    loss: tf.Tensor
    """About how many times rounding errors were magnified."""
    contrast: tf.Tensor
    """The largest output over the smallest innovation: the same for errors in the Transitions."""
    held_from: tf.Tensor = -1
    """The sample from which a fast path held the gain, or -1 if none served."""
    singular_at: tf.Tensor = -1
    """The first sample at which the square-root filter met a singular B, or -1."""
    spent: tf.Tensor = 0.0
    """How many observations went to fix a diffuse start, and so do not count."""
    frailty: tf.Tensor = 0.0
    """The most by which such an observation exceeded its part that fixed something new."""
