"""What an information matrix determines. No step here depends on the parameters' units."""

from dataclasses import dataclass

import numpy as np

from cdkf_tf.inference.search.notes import describe
from cdkf_tf.support.arrays import Array, frozen

# Information is a sum of squares, so these are squares of relative sizes.
_CANCELLED = 1e-18
_NULL = 1e-11
_INVOLVED = 1e-8


@dataclass(frozen=True, eq=False)
class Analysis:
    """Which of s parameters an information matrix determines, near their `values`."""

    names: tuple[str, ...]
    information: Array
    rank: int
    undetermined: tuple[str, ...]
    directions: Array
    """Changes of the parameters that have no effect, one in each row."""
    stderr: dict[str, float]
    values: Array
    span: Array
    """The combinations that are determined, one in each column."""

    @property
    def ok(self) -> bool:
        """Every parameter is determined."""
        return self.rank == len(self.names)

    def verdict(self) -> str:
        """Say in words what is not determined."""
        count = len(self.names)
        if self.ok:
            return f"All parameters are determined (rank {count} of {count})."
        return describe(self.directions, self.names, self.values, self.rank, count)


def pivots(directions: Array) -> np.ndarray:
    """A parameter for each direction, such that holding them all rules out every direction."""
    if not directions.size:
        return np.zeros(0, int)
    import scipy.linalg

    return np.sort(scipy.linalg.qr(directions, pivoting=True)[2][: len(directions)])


def analyse(information: Array, gross: Array, names: tuple[str, ...], values: Array) -> Analysis:
    """Judge an information matrix. `gross` is its diagonal if nothing had cancelled."""
    felt = information.diagonal() > _CANCELLED * gross
    scale = 1 / np.sqrt(np.where(felt, information.diagonal(), 1))
    sizes, vectors = np.linalg.eigh(information * np.outer(scale * felt, scale * felt))
    null = vectors[:, sizes <= _NULL].T
    span = scale[:, None] * vectors[:, sizes > _NULL]
    involved = np.square(null).sum(0) > _INVOLVED
    errors = np.where(involved, np.inf, np.sqrt(np.square(span) @ (1 / sizes[sizes > _NULL])))
    if null.size:
        # Reduced echelon form keeps unrelated combinations apart.
        null = np.linalg.solve(null[:, pivots(null)], null)
        null[np.square(null) <= _INVOLVED] = 0
    return Analysis(
        names,
        frozen(information),
        span.shape[1],
        tuple(name for name, flag in zip(names, involved, strict=True) if flag),
        frozen(null * scale),
        dict(zip(names, errors.tolist(), strict=True)),
        values,
        span,
    )
