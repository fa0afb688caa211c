"""Stacks of Hessians that are zero between groups of parameters, and solving in linear time.

With c common parameters and g in each group, a Hessian is held as c + g columns. A problem
without groups is the case g = 0, an ordinary square matrix.
"""

import numpy as np

from cdkf_tf.support.arrays import Array


class Pattern:
    """Which parameters share a column: the first of every group, the second, and so on."""

    def __init__(self, groups: np.ndarray | None, size: int) -> None:
        groups = np.full(size, -1) if groups is None else groups
        self.rows = np.arange(size)
        self.common = np.flatnonzero(groups < 0)
        own = np.argsort(groups, kind="stable")[self.common.size :]
        count = np.unique(groups[own]).size
        self.members = own.reshape(count, own.size // max(count, 1))
        """A row of parameters for each group."""
        self.group = np.full(size, -1)
        """Each parameter's row of `members`."""
        self.group[self.members] = np.arange(count)[:, None]
        self.is_dense = not count
        self.width = self.common.size + self.members.shape[1]
        self.column = np.zeros(size, int)
        """Each parameter's column."""
        self.column[self.common] = np.arange(self.common.size)
        self.column[self.members] = np.arange(self.common.size, self.width)
        self._partner = np.full((size, self.width), -1)
        self._partner[:, : self.common.size] = self.common
        self._partner[self.members, self.common.size :] = self.members[:, None, :]

    def across(self, values: Array) -> Array:
        """For each row and column, the value of that derivative's second parameter, or 0."""
        if self.is_dense:
            return values[:, None, :]
        return values[:, self._partner] * (self._partner >= 0)

    def diagonal(self, hessians: Array) -> Array:
        """The second derivative by each parameter."""
        return hessians[:, self.rows, self.column]

    def symmetric(self, hessians: Array) -> Array:
        """With the mean of each entry that is held twice."""
        if self.is_dense:
            return (hessians + hessians.mT) / 2
        count, result = self.common.size, hessians.copy()
        shared, blocks = hessians[:, self.common, :count], hessians[:, self.members, count:]
        result[:, self.common, :count] = (shared + shared.mT) / 2
        result[:, self.members, count:] = (blocks + blocks.mT) / 2
        return result

    def times(self, hessians: Array, vectors: Array) -> Array:
        """Each Hessian times its vector."""
        result = (hessians * self.across(vectors)).sum(-1)
        if not self.is_dense:
            border = hessians[:, self.members, : self.common.size]
            result[:, self.common] += np.einsum("kgic,kgi->kc", border, vectors[:, self.members])
        return result


class Inverse:
    """A factor W of each Hessian's inverse, W Wᵀ, among the `free` parameters.

    A curvature counts as `least` at least. With `pull`, a negative one counts by its size
    (Greenstadt, 1967), and all are raised until the Newton step for that gradient is at most 1
    along each axis (Levenberg, 1944).
    """

    def __init__(
        self,
        pattern: Pattern,
        hessians: Array,
        free: np.ndarray,
        least: float,
        pull: Array | None = None,
    ) -> None:
        self._pattern, self._free = pattern, free
        if not free.all():
            hessians = hessians * free[:, :, None] * pattern.across(free)
            hessians[:, pattern.rows, pattern.column] += ~free
        pull = None if pull is None else pull * free
        members, common, count = pattern.members, pattern.common, pattern.common.size
        own_curvatures = np.ones((len(free), 0, 0))
        if not pattern.is_dense:
            # Eliminating each group's own parameters leaves a small matrix for the common ones.
            border = hessians[:, members, :count]
            own_pull = None if pull is None else pull[:, members]
            self._own, _, own_curvatures = _block(hessians[:, members, count:], least, own_pull)
            self._response = -self._own @ (self._own.mT @ border)
            hessians = hessians[:, common, :count]
            hessians = hessians + np.einsum("kgic,kgid->kcd", border, self._response)
            pull = None if pull is None else self._reduced(pull)
        self._shared, self._axes, self._curvatures = _block(hessians, least, pull)
        self._own_curvatures = own_curvatures

    @property
    def log_determinant(self) -> Array:
        """That of each Hessian among the free parameters."""
        return np.log(self._curvatures).sum(1) + np.log(self._own_curvatures).sum((1, 2))

    def _reduced(self, vectors: Array) -> Array:
        pattern = self._pattern
        through = np.einsum("kgic,kgi->kc", self._response, vectors[:, pattern.members])
        return vectors[:, pattern.common] + through

    def times(self, vectors: Array) -> Array:
        """Each inverse times its vector."""
        pattern, vectors = self._pattern, vectors * self._free
        if pattern.is_dense:
            return (self._shared @ (self._shared.mT @ vectors[..., None]))[..., 0] * self._free
        shared = self._shared @ (self._shared.mT @ self._reduced(vectors)[..., None])
        own = self._own @ (self._own.mT @ vectors[:, pattern.members, None])
        result = np.empty(vectors.shape)
        result[:, pattern.common] = shared[..., 0]
        result[:, pattern.members] = (own + self._response @ shared[:, None])[..., 0]
        return result * self._free

    def variances(self) -> Array:
        """The diagonal of each inverse."""
        pattern, result = self._pattern, np.zeros(self._free.shape)
        result[:, pattern.common] = np.square(self._shared).sum(-1)
        if not pattern.is_dense:
            through = self._response @ self._shared[:, None]
            result[:, pattern.members] = np.square(self._own).sum(-1) + np.square(through).sum(-1)
        return result * self._free

    def factor(self) -> Array:
        """The first Hessian's W, s×s."""
        members, common = self._pattern.members, self._pattern.common
        result = np.zeros((self._pattern.rows.size,) * 2)
        result[common[:, None], common] = self._shared[0]
        if not self._pattern.is_dense:
            result[members[..., None], common] = self._response[0] @ self._shared[0]
            result[members[..., None], members[:, None, :]] = self._own[0]
        return result * self._free[0, :, None]

    def positive(self) -> Array:
        """Without groups: each Hessian among the free parameters, with its curvatures positive."""
        return (self._axes * self._curvatures[:, None, :]) @ self._axes.mT


def _block(blocks: Array, least: float, pull: Array | None) -> tuple[Array, Array, Array]:
    """For a stack of symmetric matrices: the factors, the axes, and the undamped curvatures."""
    curvatures, axes = np.linalg.eigh(blocks)
    damped = curvatures = np.maximum(curvatures if pull is None else np.abs(curvatures), least)
    if pull is not None:
        excess = np.abs(pull[..., None, :] @ axes)[..., 0, :] - curvatures
        damped = curvatures + excess.max(axis=-1, keepdims=True, initial=0)
    return axes / np.sqrt(damped)[..., None, :], axes, curvatures
