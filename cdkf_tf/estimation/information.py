"""What an information matrix determines. No step here depends on the parameters' units."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from cdkf_tf import likelihood
from cdkf_tf.arrays import Array, frozen
from cdkf_tf.batch import Batch
from cdkf_tf.discretisation import Discretisation
from cdkf_tf.tables import Report, Reported, report

# Information is a sum of squares, so these are squares of relative sizes.
_CANCELLED = 1e-18
_NULL = 1e-11
_INVOLVED = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(Reported):
    """Which of the s free parameters an experiment determines, near their given values.

    Attributes
    ----------
    names : tuple of str
    information : array, shape (s, s)
    rank : int
        How many combinations of the parameters are determined.
    undetermined : tuple of str
        The parameters that are not determined on their own.
    directions : array, shape (s - rank, s)
        Changes of the parameters that the experiment cannot see.
    stderr : dict
        The Cramér–Rao standard errors by name, infinite for undetermined parameters.
    """

    names: tuple[str, ...]
    information: Array
    rank: int
    undetermined: tuple[str, ...]
    directions: Array
    stderr: dict[str, float]
    _values: Array = field(repr=False)
    _span: Array = field(repr=False)

    @property
    def ok(self) -> bool:
        """Every parameter is determined."""
        return self.rank == len(self.names)

    def summary(self) -> Report:
        """The verdict as text, which a notebook shows as a table."""
        rows = [
            (name, f"{value:.6g}", "undetermined" if np.isinf(error) else f"{error:.3g}")
            for (name, error), value in zip(self.stderr.items(), self._values, strict=True)
        ]
        return report([verdict(self), [("parameter", "value", "Cramér–Rao std. error"), *rows]])


def expected(model: Discretisation, batch: Batch, values: Array) -> Identifiability:
    """Judge an experiment by its expected information. Of the outputs, only the gaps matter."""
    parameters = model.structure.parameters
    _, information, gross = likelihood.sensitivities(model, batch, values, over="all")
    information = (information + information.T) / 2
    return analyse(information, gross, parameters.free_names, values[parameters.free])


def analyse(
    information: Array, gross: Array, names: tuple[str, ...], values: Array
) -> Identifiability:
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
    return Identifiability(
        names,
        frozen(information),
        span.shape[1],
        tuple(name for name, flag in zip(names, involved, strict=True) if flag),
        frozen(null * scale),
        dict(zip(names, errors.tolist(), strict=True)),
        values,
        span,
    )


def covariance_within(analysis: Identifiability, hessian: Array) -> Array:
    """Invert a Hessian on the determined combinations. What involves the others is NaN."""
    span = analysis._span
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


def verdict(analysis: Identifiability) -> str:
    """Say in words what is not determined."""
    count = len(analysis.names)
    if analysis.ok:
        return f"All parameters are determined (rank {count} of {count})."
    lines = [
        f"Not determined: {', '.join(analysis.undetermined)} (rank {analysis.rank} of {count})."
    ]
    for direction in analysis.directions:
        moved = np.flatnonzero(direction)
        if moved.size == 1:
            lines.append(f"{analysis.names[moved[0]]} has no effect on the likelihood.")
            continue
        relative = analysis._values[moved].all()
        change = direction[moved] / (analysis._values[moved] if relative else 1)
        change /= change[np.argmax(np.abs(change).round(9))]
        terms = [
            f"{analysis.names[i]} {amount:+.3g}{' %' if relative else ''}"
            for i, amount in zip(moved, change, strict=True)
        ]
        lines.append(f"The data cannot see this joint change: {', '.join(terms)}.")
    return "\n".join(lines)
