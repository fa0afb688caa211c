"""The thesis's four assumptions: stability, two kinds of controllability, and observability."""

import decimal
from dataclasses import dataclass

import numpy as np

from cdkf_tf.engines.linear.structure import Matrices, describe_modes, unstable
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import ModelCheckWarning, warn

_CLEARLY_REGULAR = 1e-6
_SHAKE = 1e-13
_LEVELLINGS = 20
_AGREEMENT = decimal.Decimal("0.01")


@dataclass(frozen=True)
class Check:
    """Which assumptions hold. Each tuple lists the eigenvalues of F that are at fault.

    A model without an input counts as controllable.
    """

    unstable_modes: tuple[complex, ...]
    uncontrollable_modes: tuple[complex, ...]
    noise_uncontrollable_modes: tuple[complex, ...]
    unobservable_modes: tuple[complex, ...]

    @property
    def stable(self) -> bool:
        """Every mode of F decays."""
        return not self.unstable_modes

    @property
    def controllable(self) -> bool:
        """The input reaches every mode: (F, C) is controllable."""
        return not self.uncontrollable_modes

    @property
    def noise_controllable(self) -> bool:
        """The process noise reaches every mode: (F, G) is controllable."""
        return not self.noise_uncontrollable_modes

    @property
    def observable(self) -> bool:
        """Every mode shows in the outputs: (F, H) is observable."""
        return not self.unobservable_modes

    @property
    def ok(self) -> bool:
        """All four hold."""
        return self.stable and self.controllable and self.noise_controllable and self.observable

    def _verdicts(self) -> list[tuple[bool, str]]:
        tests = (
            ("F", "stable", "no decay in", self.unstable_modes),
            ("(F, C)", "controllable", "the input misses", self.uncontrollable_modes),
            ("(F, G)", "controllable", "the process noise misses", self.noise_uncontrollable_modes),
            ("(F, H)", "observable", "the outputs miss", self.unobservable_modes),
        )
        return [
            (False, f"{subject} is not {quality}: {fault} the mode {describe_modes(modes)}")
            if modes
            else (True, f"{subject} is {quality}")
            for subject, quality, fault, modes in tests
        ]

    def _failures(self) -> list[str]:
        return [text for ok, text in self._verdicts() if not ok]

    def __repr__(self) -> str:
        return "\n".join(f"{'ok  ' if ok else 'FAIL'}  {text}" for ok, text in self._verdicts())


def check(matrices: Matrices) -> Check:
    """Test the four assumptions."""
    F, C, G, H = matrices.F, matrices.C, matrices.G, matrices.H
    return Check(
        _undamped(F),
        _unreached(F, C) if C.size else (),
        _unreached(F, G),
        _unreached(F.T, H.T),
    )


def warn_of_failures(matrices: Matrices) -> None:
    """Give one warning for each assumption that fails."""
    for text in failures(matrices):
        warn(f"{text}. If that is intended, pass check=False", ModelCheckWarning)


def failures(matrices: Matrices) -> list[str]:
    """The assumptions that fail, in words."""
    return check(matrices)._failures()


def _modes(F: Array) -> np.ndarray:
    import control

    n = len(F)
    return control.ss(F, np.zeros((n, 1)), np.zeros((1, n)), 0).poles()


def _undamped(F: Array) -> tuple[complex, ...]:
    """The modes that do not decay.

    Beside a far faster mode any decay is as small as rounding could be. It is real all the same if
    copies of F, whose entries differ in the thirteenth digit, agree on it.
    """
    doubted, random = unstable(_modes(F)), np.random.default_rng(0)
    decays = doubted.real < -_SHAKE * np.abs(doubted)
    for _ in range(2):
        others = _modes(F * (1 + _SHAKE * random.normal(size=F.shape)))
        decays &= np.abs(doubted[:, None] - others).min(1) < float(_AGREEMENT) * -doubted.real
    return tuple(map(complex, doubted[~decays]))


def _unreached(F: Array, B: Array) -> tuple[complex, ...]:
    """The modes of F that B does not reach."""
    if _clearly_controllable(F, B):
        return ()
    rest = _unreached_part(F, B)
    if not rest.size:
        return ()
    # Rounding in an unreached fast mode can hide slow ones that are reached. Testing each mode on
    # its own is then sharper. Alone it would not do: it fails on long chains and on equal modes.
    lost = [mode for mode in _modes(F) if _hautus_margin(F, B, mode) < _SHAKE]
    return tuple(map(complex, lost if 0 < len(lost) < len(rest) else _modes(rest)))


def _hautus_margin(F: Array, B: Array, mode: complex) -> float:
    """The least singular value of [F - mode I, B], with rows and columns brought to one size."""
    matrix = np.hstack([F - mode * np.eye(len(F)), B])
    bound = np.hstack([np.abs(F) + abs(mode) * np.eye(len(F)), np.abs(B)])
    for _ in range(_LEVELLINGS):
        matrix, bound = levelled(matrix, bound)
    return float(np.linalg.svd(matrix, compute_uv=False)[-1])


def levelled(matrix: np.ndarray, bound: Array) -> tuple[np.ndarray, Array]:
    """Scale both alike, so that the columns of `bound`, and then its rows, sum to 1."""
    for axis in (0, 1):
        scale = bound.sum(axis, keepdims=True)
        matrix, bound = (part / np.where(scale > 0, scale, 1) for part in (matrix, bound))
    return matrix, bound


def _clearly_controllable(F: Array, B: Array) -> bool:
    """Whether the controllability matrix has full rank by far more than its rounding."""
    import control

    with np.errstate(all="ignore"):
        matrix, bound = levelled(control.ctrb(F, B), control.ctrb(np.abs(F), np.abs(B)))
    finite = np.isfinite(matrix).all() and np.isfinite(bound).all()
    return bool(finite and np.linalg.matrix_rank(matrix, _CLEARLY_REGULAR) == len(F))


def _unreached_part(F: Array, B: Array) -> Array:
    """F on the part of the state space that B does not reach.

    A threshold on singular values would depend on the units of the states and of time. So this
    eliminates in B, F B, F² B, … with 80 digits, for the system and for two copies whose entries
    differ in the thirteenth. A direction is real if the three agree on it, and rounding if not.
    """
    random = np.random.default_rng(0)
    exact = np.frompyfunc(decimal.Decimal, 1, 1)
    amounts = np.array([0, _SHAKE, _SHAKE])[:, None, None]
    with decimal.localcontext(decimal.Context(prec=80)):
        Fs, Bs = (
            exact(M) * (1 + exact(amounts * random.normal(size=(3, *M.shape)))) for M in (F, B)
        )
        basis: dict[int, np.ndarray] = {}

        def reduced(vectors: np.ndarray) -> np.ndarray:
            for pivot, known in basis.items():
                vectors = vectors - vectors[:, pivot, None] * known
            return vectors

        waiting = [Bs[:, :, j] for j in range(B.shape[1])]
        while waiting and len(basis) < len(F):
            v = reduced(waiting.pop(0))
            doubt = {i: max(abs(v[1:, i] / v[0, i] - 1)) for i in range(len(F)) if v[0, i]}
            pivot = min(doubt, key=doubt.__getitem__, default=None)
            if pivot is not None and doubt[pivot] < _AGREEMENT:
                basis[pivot] = v / v[:, pivot, None]
                waiting.append((Fs @ basis[pivot][:, :, None])[:, :, 0])
        others = [i for i in range(len(F)) if i not in basis]
        return np.array([reduced(Fs[:, :, j])[0, others] for j in others], float).T
