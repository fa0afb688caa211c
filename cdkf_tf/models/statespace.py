"""A linear model as a python-control system."""

from typing import TYPE_CHECKING

import numpy as np

from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.support.arrays import as_count
from cdkf_tf.support.errors import CdkfWarning, warn

if TYPE_CHECKING:
    import control

Names = tuple[str, ...] | None


def convert(
    matrices: Matrices, u_names: Names, y_names: Names, x_names: Names, pade: int | None
) -> "control.StateSpace":
    """The system from u to y. `pade` is the order at which to approximate each delay."""
    import control

    order = None if pade is None else as_count(pade, "pade")
    if matrices.y_offset.any():
        warn(
            "a StateSpace has no constant in its outputs (y_offset), so add it yourself",
            CdkfWarning,
        )
    if matrices.forcing.any():
        warn(
            "a StateSpace has no constant term in its drift, so this is the system of the "
            "deviations from what that term does: to keep it, write it as an input",
            CdkfWarning,
        )
    C, D = (M if M.size else np.zeros((len(M), 1)) for M in (matrices.C, matrices.D))
    A, B, H = matrices.F, C, matrices.H
    delays = matrices.delay[:, 0]
    if delays.any() and order is None:
        warn(
            f"a StateSpace cannot hold a dead time, so the delay {delays.tolist()} is left out: "
            "pass pade=3 for Padé's approximation of that order",
            CdkfWarning,
        )
    elif delays.any():
        lags = [control.ss(control.tf(*control.pade(delay, order))) for delay in delays]
        late = control.append(*lags)
        A = np.block([[A, C @ late.C], [np.zeros((late.nstates, len(A))), late.A]])
        B, H, D = np.vstack([C @ late.D, late.B]), np.hstack([H, D @ late.C]), D @ late.D
    if x_names is not None:
        x_names += tuple(f"pade[{i}]" for i in range(len(A) - len(x_names)))
    inputs, outputs, states = map(_labels, (u_names, y_names, x_names))
    return control.ss(A, B, H, D, dt=0, inputs=inputs, outputs=outputs, states=states)


def chosen(labels: list[str], letter: str) -> Names:
    """A system's signal names, or None if they are python-control's defaults."""
    return None if labels == [f"{letter}[{i}]" for i in range(len(labels))] else tuple(labels)


def _labels(names: Names) -> list[str] | None:
    """python-control keeps the dot for its own use, and needs names that differ."""
    labels = [name.replace(".", "_") for name in names or ()]
    return labels if labels and len(set(labels)) == len(labels) else None
