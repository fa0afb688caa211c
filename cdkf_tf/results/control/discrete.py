"""A linear model sampled at a fixed interval, with its steady Kalman gain."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdkf_tf.engines.linear.discretisation import exact_transitions
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.kernels.system import Transition
from cdkf_tf.results.control.response import delays_of
from cdkf_tf.support.arrays import Array, as_choice, as_number, require_memory
from cdkf_tf.support.errors import ModelCheckWarning, warn

_DOUBLINGS = 44
_RICCATI_TOLERANCE = 1e-8
# A delay within this share of an interval of a whole number of them is taken as that number.
_WHOLE = 1e-9


@dataclass(frozen=True, eq=False)
class Discrete:
    """The exact equations of a linear model at samples `dt` apart.

    ::

        x[k + 1] = Phi x[k] + Gamma u[k] + forcing + w[k]   w ~ N(0, Q)
        y[k]     = H x[k] + D u[k] + y_offset + v[k]        v ~ N(0, R)

    A delayed input adds states after the model's own: its values 1, 2, … samples ago.

    Attributes
    ----------
    dt : float
    Phi, Gamma, Q, H, D, R : arrays, n×n, n×r, n×n, m×n, m×r and m×m
    y_offset : array, shape (m,)
    K : array, n×m
        The steady gain of the update x ← x + K e, where e is y less its prediction.
    P : array, n×n
        The steady covariance of the state before that update.
    forcing : array, shape (n,)
        What the drift's constant term adds in one interval.
    """

    dt: float
    Phi: Array
    Gamma: Array
    Q: Array
    H: Array
    D: Array
    R: Array
    y_offset: Array
    K: Array
    P: Array
    forcing: Array


def to_discrete(matrices: Matrices, dt: Any, hold: Any) -> Discrete:
    """Sample a model whose inputs are held, or are impulses."""
    dt = as_number(dt, "dt", positive=True)
    impulses = _impulses(hold, matrices.C.shape[1])
    delays = delays_of(matrices) / dt
    delays = np.where(np.abs(delays - delays.round()) < _WHOLE, delays.round(), delays)
    # An input arrives this late within an interval, and then acts for the rest of it.
    late = delays % 1 * dt
    table = exact_transitions(matrices, np.concatenate([[dt], dt - late, late]))
    Phi, Q = table.Phi[0], table.Q[0]
    if not (np.isfinite(Phi).all() and np.isfinite(Q).all()):
        raise ValueError(f"the state overflows within dt = {dt:g}, as a mode grows: shorten dt")
    H, R = matrices.H, matrices.v_cov
    P = _steady_covariance(Phi, Q, H, R)
    if P is None:
        warn(
            "the filter has no steady state, so K and P are NaN: a mode that does not decay is "
            "hidden from the outputs (see check), or an output has no noise at all",
            ModelCheckWarning,
        )
        P, K = np.full(Phi.shape, np.nan), np.full(H.T.shape, np.nan)
    else:
        K = _gain(P, H, R)
    whole_Phi, Gamma, whole_H, D = _with_inputs(matrices, table, delays, impulses)
    added = (0, len(whole_Phi) - len(Phi))
    return Discrete(
        dt=dt,
        Phi=whole_Phi,
        Gamma=Gamma,
        Q=np.pad(Q, added),
        H=whole_H,
        D=D,
        R=R.copy(),
        y_offset=matrices.y_offset.flatten(),
        K=np.pad(K, (added, (0, 0))),
        P=np.pad(P, added),
        forcing=np.pad(table.Gamma[0, :, -1], added),
    )


def _impulses(hold: Any, inputs: int) -> list[bool]:
    holds = list(hold) if isinstance(hold, list | tuple | np.ndarray) else [hold] * max(inputs, 1)
    if inputs and len(holds) != inputs:
        raise ValueError(f"hold has {len(holds)} entries, but the model has {inputs} inputs")
    for word in (word for word in holds if word in ("foh", "cubic")):
        raise ValueError(
            f'to_discrete cannot take hold="{word}", under which x[k + 1] depends on u[k + 1] too'
        )
    return [as_choice(word, "hold", ("zoh", "impulse")) == "impulse" for word in holds][:inputs]


def _with_inputs(
    matrices: Matrices, table: Transition, delays: Array, impulses: list[bool]
) -> tuple[Array, Array, Array, Array]:
    """Phi, Gamma, H and D, with a state for each past input that still has to act."""
    n, r = matrices.C.shape
    depths = np.where(impulses, np.floor(delays), np.ceil(delays))
    require_memory(40 * (n + depths.sum()) ** 2, f"a delay of {delays.max(initial=0):g} samples")
    size = n + int(depths.sum())
    # The next state and the output, as functions of the state and then the input.
    advance, read = np.zeros((size, size + r)), np.zeros((len(matrices.H), size + r))
    advance[:n, :n], read[:, :n] = table.Phi[0], matrices.H
    first = n
    for j, (delay, depth) in enumerate(zip(delays, depths.astype(int), strict=True)):
        ago = [size + j, *range(first, first + depth)]
        advance[ago[1:], ago[:-1]] = 1
        first += depth
        whole, decay = int(delay), table.Phi[1 + j]
        if impulses[j]:
            advance[:n, ago[whole]] = decay @ matrices.C[:, j]
            continue
        advance[:n, ago[whole]] = table.Gamma[1 + j, :, j]
        if delay % 1:
            advance[:n, ago[whole + 1]] = decay @ table.Gamma[1 + r + j, :, j]
        read[:, ago[-1]] = matrices.D[:, j]
    return advance[:, :size], advance[:, size:], read[:, :size], read[:, size:]


def _gain(P: Array, H: Array, R: Array) -> Array:
    return np.asarray(np.linalg.solve(H @ P @ H.T + R, H @ P).T, float)


def _steady_covariance(Phi: Array, Q: Array, H: Array, R: Array) -> Array | None:
    """The Riccati equation's solution at which the filter's error does not grow, or None."""
    # These scales take the units of the states and of the outputs out of the equation.
    reached = Q + Phi @ Q @ Phi.T
    state = np.sqrt(np.diagonal(reached))
    output = np.sqrt(np.diagonal(H @ reached @ H.T + R))
    output = np.where(output > 0, output, 1.0)
    seen = np.abs(H / output[:, None]).max(0)
    state = np.where(state > 0, state, 1 / np.where(seen > 0, seen, 1.0))
    Phi, Q = Phi * state / state[:, None], Q / np.outer(state, state)
    H, R = H * state / output[:, None], R / np.outer(output, output)
    # Schur's method is right only where the error decays by more than rounding.
    for solve, margin in ((_by_schur, -_RICCATI_TOLERANCE), (_by_doubling, _RICCATI_TOLERANCE)):
        with contextlib.suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            P = solve(Phi, Q, H, R)
            closed = Phi - Phi @ _gain(P, H, R) @ H
            residual = np.abs(closed @ P @ Phi.T + Q - P).max()
            decays = np.abs(np.linalg.eigvals(closed)).max() <= 1 + margin
            if decays and residual <= _RICCATI_TOLERANCE * np.abs(P).max():
                return (P + P.T) / 2 * np.outer(state, state)
    return None


def _by_schur(Phi: Array, Q: Array, H: Array, R: Array) -> Array:
    from scipy.linalg import solve_discrete_are

    return solve_discrete_are(Phi.T, H.T, Q, R)


def _by_doubling(Phi: Array, Q: Array, H: Array, R: Array) -> Array:
    """The covariance after 1, 2, 4, … samples. It also serves a constant state with no noise."""
    A, seen, P = Phi.T, H.T @ np.linalg.solve(R, H), Q
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(np.eye(len(A)) + seen @ P)
        growth = A.T @ P @ inverse @ A
        A, seen, P = A @ inverse @ A, seen + A @ inverse @ seen @ A.T, P + growth
    converged = (growth.diagonal() <= _RICCATI_TOLERANCE * P.diagonal()).all()
    return P if converged else np.full(P.shape, np.nan)
