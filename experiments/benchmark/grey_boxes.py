"""The models of two real buildings, in a form that any tool's array library can evaluate."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

Matrix = Callable[[Any], list[list[Any]]]

PRIOR_SPREAD = 1.0
"""The sd of a positive parameter's logarithm, about that of its start, when sampling."""
TEMPERATURE_SPREAD = 5.0
"""The sd of the hidden temperature about its start."""


class Measured(NamedTuple):
    """A real record on a regular grid, with N×2 `u`, and the name of its model."""

    name: str
    t: np.ndarray
    u: np.ndarray
    y: np.ndarray


class GreyBox(NamedTuple):
    """Temperatures, of which one is read with the sd `sv`, and one starts at `hidden`."""

    F: Matrix
    C: Matrix
    G: Matrix
    H: list[list[float]]
    x0_mean: Callable[[Any, float], list[Any]]
    """From the parameters and the first reading."""
    x0_variance: float
    hold: str
    positive: dict[str, float]
    """The start of each parameter but `hidden`."""
    hidden: float

    def start(self) -> np.ndarray:
        """The logarithms of the positive parameters, and then `hidden`."""
        return np.append(np.log(list(self.positive.values())), self.hidden)

    def parameters(self, z: Any, xp: Any = np) -> SimpleNamespace:
        """The parameters by name, from a vector laid out as `start`."""
        return SimpleNamespace(
            **dict(zip(self.positive, xp.exp(z[:-1]), strict=True)), hidden=z[-1]
        )

    def discretise(self, p: Any, data: Measured, xp: Any, expm: Any) -> tuple[Any, Any, Any]:
        """Φ, the N×n effect of the input over the interval after each sample, and the noise."""
        F, C, G = (xp.array(matrix(p)) for matrix in (self.F, self.C, self.G))
        (n, r), dt = C.shape, data.t[1] - data.t[0]
        ramp = xp.block(
            [[F * dt, C * dt, xp.zeros((n, r))], [xp.eye(2 * r, n + 2 * r, n + r)]],
        )
        top = expm(ramp)[:n]
        drive = data.u @ top[:, n : n + r].T
        if self.hold == "foh":
            drive += np.diff(data.u, axis=0, append=data.u[-1:]) @ top[:, n + r :].T
        van_loan = expm(dt * xp.block([[F, G @ G.T], [0 * F, -F.T]]))
        return top[:, :n], drive, van_loan[:n, n:] @ top[:, :n].T


_ENVELOPE = {"Rie": 0.5, "Rea": 0.5, "Ci": 50, "Ce": 100, "si": 0.1, "se": 0.1, "sv": 0.05}

GREY_BOXES = {
    "TiTe": GreyBox(
        F=lambda p: [
            [-1 / (p.Ci * p.Rie), 1 / (p.Ci * p.Rie)],
            [1 / (p.Ce * p.Rie), -(1 / p.Rie + 1 / p.Rea) / p.Ce],
        ],
        C=lambda p: [[0, 1 / p.Ci], [1 / (p.Ce * p.Rea), 0]],
        G=lambda p: [[p.si, 0], [0, p.se]],
        H=[[1, 0]],
        x0_mean=lambda p, first: [first, p.hidden],
        x0_variance=0.1,
        hold="zoh",
        positive=_ENVELOPE,
        hidden=16,
    ),
    "TiTeTh": GreyBox(
        F=lambda p: [
            [-(1 / p.Rie + 1 / p.Rih) / p.Ci, 1 / (p.Ci * p.Rie), 1 / (p.Ci * p.Rih)],
            [1 / (p.Ce * p.Rie), -(1 / p.Rie + 1 / p.Rea) / p.Ce, 0],
            [1 / (p.Ch * p.Rih), 0, -1 / (p.Ch * p.Rih)],
        ],
        C=lambda p: [[0, 0], [1 / (p.Ce * p.Rea), 0], [0, 1 / p.Ch]],
        G=lambda p: [[p.si, 0, 0], [0, p.se, 0], [0, 0, p.sh]],
        H=[[1, 0, 0]],
        x0_mean=lambda p, first: [first, p.hidden, first],
        x0_variance=0.1,
        hold="zoh",
        positive=_ENVELOPE | {"Rih": 0.5, "Ch": 2, "sh": 0.1},
        hidden=16,
    ),
    "house": GreyBox(
        F=lambda p: [
            [-(1 / p.Ro + 1 / p.Ri) / p.Cw, 1 / (p.Cw * p.Ri)],
            [1 / (p.Ci * p.Ri), -1 / (p.Ci * p.Ri)],
        ],
        C=lambda p: [[1 / (p.Cw * p.Ro), 0], [0, 1 / p.Ci]],
        G=lambda p: [[p.sw], [0]],
        H=[[0, 1]],
        x0_mean=lambda p, first: [p.hidden, 26.7],
        x0_variance=0.01,
        hold="foh",
        positive={"Ro": 0.01, "Ri": 0.001, "Cw": 100, "Ci": 10, "sw": 0.3, "sv": 0.01},
        hidden=25,
    ),
}

BEST_LOGLIK = {"TiTe": 605.52, "TiTeTh": 752.03}
"""The highest optimum known, rounded down."""
HOUSE_ESTIMATE = np.append(
    np.log([0.017593, 0.001984, 169.597, 18.9464, 0.521344, 0.034325]), 26.5945
)
"""pySIP's, laid out as `GreyBox.start`."""
HOUSE_LOGLIK = 331.057569


def measured(name: str) -> Measured:
    """The record of one of these models. Raises FileNotFoundError if its file is missing."""
    from experiments.common import read_data  # The peers' environments cannot import that.

    if name == "house":
        frame = read_data("armadillo.csv")[:-1]
        t, u, y = frame.Time / 86400, frame[["T_ext", "P_hea"]], frame.T_int
    else:
        frame = read_data("building.csv")[:624]
        t, u, y = np.arange(len(frame)), frame[["Ta", "Ph"]], frame.Ti
    return Measured(name, *(np.array(column, float) for column in (t, u, y)))
