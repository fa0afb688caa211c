"""What a linear system does: its time constants, steady gain and frequency response."""

import numpy as np

from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.support.arrays import Array

# A rate this far below the fastest is zero, but for rounding.
_STILL = 1e-14
# A sum this far below the sizes of its terms is zero, but for rounding.
_CANCELLED = 1e-10


def delays_of(matrices: Matrices) -> Array:
    """Each input's dead time, shape (r,)."""
    return matrices.delay.ravel() if matrices.delay.size else np.zeros(matrices.C.shape[1])


def time_constants(F: Array) -> Array:
    """-1 / Re λ for each eigenvalue, ascending: infinite if it is still, negative if it grows."""
    modes = np.linalg.eigvals(F)
    still = np.abs(modes.real) <= _STILL * np.abs(modes).max()
    return np.sort(np.where(still, np.inf, -1 / np.where(still, 1, modes.real)))


def steady_gain(F: Array, C: Array, H: Array, D: Array) -> Array:
    """D - H F⁻¹ C, m×r. It is infinite only where an input reaches an output by an integrator."""
    if np.isfinite(time_constants(F)).all():
        return D - H @ np.linalg.solve(F, C)
    from scipy import linalg

    F, scale = linalg.matrix_balance(F, permute=False)
    C, H = C / scale.diagonal()[:, None], H * scale.diagonal()
    size = np.abs(F).max()
    # A repeated zero comes out of the Schur form as the square root of the rounding.
    for limit in (_STILL, _STILL**0.5):
        T, Z, count = linalg.schur(F, sort=lambda re, im, at=limit * size: np.hypot(re, im) <= at)
        if count == len(F) or np.linalg.cond(T[count:, count:]) < 1 / _STILL:
            break
    still, moving = slice(count), slice(count, None)
    # X takes the coupling out of the two blocks of T.
    X = np.zeros((count, len(F) - count))
    if X.size:
        X = linalg.solve_sylvester(T[still, still], -T[moving, moving], -T[still, moving])
    into_still, into_moving = (Z[:, still].T - X @ Z[:, moving].T) @ C, Z[:, moving].T @ C
    from_still, from_moving = H @ Z[:, still], H @ (Z[:, still] @ X + Z[:, moving])
    gain = D - from_moving @ np.linalg.solve(T[moving, moving], into_moving)
    terms = np.outer(np.abs(H).sum(1), np.abs(C).sum(0))
    for power in range(count):
        growth = from_still @ np.linalg.matrix_power(T[still, still], power) @ into_still
        grows = np.abs(growth) > _CANCELLED * terms * size**power
        gain = np.where(grows, np.copysign(np.inf, growth), gain)
    return gain


def frequency_response(F: Array, C: Array, H: Array, D: Array, frequencies: Array) -> np.ndarray:
    """H (iω - F)⁻¹ C + D at each angular frequency ω, m×r×frequencies."""
    shifted = 1j * frequencies[:, None, None] * np.eye(len(F)) - F
    return np.moveaxis(H @ np.linalg.solve(shifted, C[None]) + D, 0, -1)
