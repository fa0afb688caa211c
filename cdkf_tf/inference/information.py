"""What an information matrix determines. No step here depends on the parameters' units."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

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
        lines = [f"Not determined: {', '.join(self.undetermined)} (rank {self.rank} of {count})."]
        for direction in self.directions:
            moved = np.flatnonzero(direction)
            if moved.size == 1:
                lines.append(f"{self.names[moved[0]]} has no effect on the likelihood.")
                continue
            relative = self.values[moved].all()
            change = direction[moved] / (self.values[moved] if relative else 1)
            change /= change[np.argmax(np.abs(change).round(9))]
            terms = [
                f"{self.names[i]} {amount:+.3g}{' %' if relative else ''}"
                for i, amount in zip(moved, change, strict=True)
            ]
            lines.append(f"The data cannot see this joint change: {', '.join(terms)}.")
        return "\n".join(lines)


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
        pivots = scipy.linalg.qr(null, pivoting=True)[2][: len(null)]
        null = np.linalg.solve(null[:, np.sort(pivots)], null)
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


def covariance_within(analysis: Analysis, hessian: Array) -> Array:
    """Invert a Hessian on the determined combinations. What involves the others is NaN."""
    span = analysis.span
    covariance = span @ inverse_if_positive(span.T @ hessian @ span) @ span.T
    lost = np.isin(analysis.names, analysis.undetermined)
    covariance[lost] = covariance[:, lost] = np.nan
    covariance[lost, lost] = np.inf
    return covariance


def inverse_if_positive(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, and NaN for any other."""
    try:
        inverse_root = np.linalg.inv(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
    return inverse_root.T @ inverse_root
