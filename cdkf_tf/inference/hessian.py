"""A Hessian that is zero between groups of parameters, and solving with it in linear time.

With c common parameters and g in each group, it is held as c + g columns. A problem
without groups is the case g = 0.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.support.arrays import Array

Matrix = Any
"""A NumPy array, or with groups a sparse array of SciPy's."""


class Pattern:
    """Which parameters share a column: the first of every group, the second, and so on."""

    def __init__(self, groups: np.ndarray | None, size: int) -> None:
        groups = np.full(size, -1) if groups is None else groups
        self.rows = np.arange(size)
        self.common = np.flatnonzero(groups < 0)
        self.column = np.zeros(size, int)
        """Each parameter's column."""
        self.column[self.common] = np.arange(self.common.size)
        self.members = np.zeros((0, 0), int)
        """A row of parameters for each group."""
        self.partner = np.tile(self.common, (size, 1))
        """For each row and column, the second parameter of that derivative, or -1 for none."""
        if self.common.size < size:
            self._enter_groups(groups)

    def _enter_groups(self, groups: np.ndarray) -> None:
        own = np.argsort(groups, kind="stable")[self.common.size :]
        sizes = np.unique(groups[own], return_counts=True)[1]
        if np.ptp(sizes):
            raise ValueError("all groups must have equally many parameters")
        self.members = own.reshape(sizes.size, -1)
        self.column[self.members] = self.common.size + np.arange(sizes[0])
        fellows = np.full((groups.size, sizes[0]), -1)
        fellows[self.members] = self.members[:, None, :]
        self.partner = np.hstack([self.partner, fellows])

    def across(self, values: Array) -> Array:
        """The partners' values, for each row and column, with 0 where there is no partner."""
        return np.append(values, 0)[self.partner]

    def sets(self, mask: np.ndarray) -> list[np.ndarray]:
        """The chosen parameters, in sets that share a column and so can move at once."""
        columns = np.unique(self.column[mask])
        return [np.flatnonzero(mask & (self.column == column)) for column in columns]


class Root(NamedTuple):
    """A factor W of a Hessian's inverse, W Wᵀ, after its curvatures have been made positive."""

    matrix: Matrix
    """s×s. Parameters that are not free have rows of zeros."""
    curvatures: Array
    """The Hessian's own curvature along each column of W, per unit step, with its sign."""

    @property
    def variances(self) -> Array:
        """The diagonal of W Wᵀ."""
        return (self.matrix * self.matrix).sum(axis=1)

    def dense(self) -> Array:
        """W as a NumPy array."""
        return self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()


class Hessian:
    """Second derivatives, in the layout of a Pattern."""

    def __init__(self, pattern: Pattern, columns: Array) -> None:
        self.pattern, self.columns = pattern, columns

    @functools.cached_property
    def diagonal(self) -> Array:
        """The second derivative by each parameter."""
        return self.columns[self.pattern.rows, self.pattern.column]

    def scaled(self, scale: Array, added: Array | float = 0.0) -> "Hessian":
        """With rows and columns multiplied by `scale`, and then `added` on the diagonal."""
        columns = self.columns * scale[:, None] * self.pattern.across(scale)
        columns[self.pattern.rows, self.pattern.column] += added
        return Hessian(self.pattern, columns)

    def mirrored(self) -> Array:
        """The transpose's columns. An entry that is held only once stays as it is."""
        pattern, columns = self.pattern, self.columns
        if not pattern.members.size:
            return columns.T
        opposite = pattern.partner, pattern.column[:, None]
        twice = (pattern.partner >= 0) & (pattern.partner[opposite] >= 0)
        return np.where(twice, columns[opposite], columns)

    def matrix(self) -> Matrix:
        """All s×s entries."""
        pattern = self.pattern
        if not pattern.members.size:
            return self.columns
        row, column = np.nonzero(pattern.partner >= 0)
        partner, values = pattern.partner[row, column], self.columns[row, column]
        once = pattern.partner[partner, pattern.column[row]] < 0
        parts = [(values, row, partner), (values[once], partner[once], row[once])]
        return _sparse(parts, pattern.rows.size)

    def root(self, free: np.ndarray, least: float, pull: Array | None = None) -> Root:
        """Factor the inverse among the `free` parameters.

        A curvature counts by its size, and as `least` at least. With `pull`, the weak ones are
        raised until the Newton step for that gradient is at most 1 along each axis.
        """
        pattern, count = self.pattern, self.pattern.common.size
        columns = self.columns if free.all() else self.scaled(1.0 * free, ~free).columns
        pull = np.zeros(free.size) if pull is None else pull * free
        if not pattern.members.size:
            factor, curvatures = _block_root(columns, pull, least)
            return Root(factor * free[:, None], curvatures)

        # Eliminate each group's own parameters, which leaves a small matrix for the common ones.
        members, common = pattern.members, pattern.common
        border, blocks = columns[members, :count], columns[members, count:]
        own, own_curvatures = _block_root(blocks, pull[members], least)
        response = -own @ (own.mT @ border)
        shared, shared_curvatures = _block_root(
            columns[common, :count] + np.einsum("gic,gid->cd", border, response),
            pull[common] + np.einsum("gic,gi->c", response, pull[members]),
            least,
        )
        # A group's axes take its parameters' places as columns, and so do the common ones.
        parts = [
            (shared, common[:, None], common),
            (response @ shared, members[..., None], common),
            (own, members[..., None], members[:, None, :]),
        ]
        curvatures = np.zeros(free.size)
        curvatures[common], curvatures[members] = shared_curvatures, own_curvatures
        kept = [(values * free[row], row, column) for values, row, column in parts]
        return Root(_sparse(kept, free.size), curvatures)


def _block_root(blocks: Array, pull: Array, least: float) -> tuple[Array, Array]:
    """The factor and the curvatures of one symmetric matrix, or of each in a stack."""
    curvatures, axes = np.linalg.eigh(blocks)
    sizes, slopes = np.abs(curvatures), np.abs(np.einsum("...ij,...i->...j", axes, pull))
    damping = (slopes * (slopes > sizes)).max(axis=-1, keepdims=True, initial=least)
    return axes / np.sqrt(np.maximum(sizes, damping))[..., None, :], curvatures


def _sparse(parts: list[tuple[Array, np.ndarray, np.ndarray]], size: int) -> Matrix:
    """A square matrix from values with their rows and columns."""
    from scipy import sparse

    flat = [[one.ravel() for one in np.broadcast_arrays(*part)] for part in parts]
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))
