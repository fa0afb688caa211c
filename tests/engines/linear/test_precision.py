"""Ill-conditioned problems against 80-digit arithmetic: right to 1e-6, or the user is warned."""

import warnings

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdkf_tf import Model, PrecisionWarning, Record
from tests import reference
from tests.fixtures import SOLVERS

mpmath.mp.dps = 80
T = np.cumsum([0, 1, 1, 0.5, 1, 2, 1, 1, 0.5, 1, 1, 3])


def exact_loglik(M, t, y, noise=1):
    """A textbook filter, with the process noise times `noise`."""
    F, W, H, R, P = (mpmath.matrix(a.tolist()) for a in (M.F, M.W, M.H, M.R, M.P0))
    n, x, total = F.rows, mpmath.matrix(M.x0.tolist()), 0
    for k in range(len(t)):
        block = mpmath.zeros(2 * n)
        block[:n, :n], block[:n, n:], block[n:, n:] = F, W * noise, -F.T
        E = mpmath.expm(block * (mpmath.mpf(t[k]) - t[max(k - 1, 0)]) / 2**50)
        Phi, Q = E[:n, :n], E[:n, n:] * E[:n, :n].T
        for _ in range(50):
            Phi, Q = Phi * Phi, Phi * Q * Phi.T + Q
        x, P = Phi * x, Phi * P * Phi.T + Q
        e, B = mpmath.matrix(y[:, k].tolist()) - H * x, H * P * H.T + R
        total -= ((e.T * B**-1 * e)[0] + mpmath.log(mpmath.det(2 * mpmath.pi * B))) / 2
        K = P * H.T * B**-1
        x, P = x + K * e, P - K * B * K.T
    return total


def stiff(ratio):
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])
    return rotation @ np.diag([-0.3, -0.3 * ratio]) @ rotation.T


BASE = {
    "F": [[-0.1, 1], [-0.3, -0.2]],
    "C": None,
    "G": np.eye(2),
    "H": [[1, 0.3]],
    "x0_mean": 0,
    "x0_cov": 1,
    "w_cov": lambda th: th[0],
    "v_cov": 0.1,
}
VAGUE = {"x0_cov": 1e12, "v_cov": 1e-8}
HARD = {
    "vague start": VAGUE,
    "vague start, quiet process": VAGUE | {"G": 1e-4 * np.eye(2)},
    "vague start, integrators": VAGUE | {"F": [[0, 1], [0, 0]], "G": [[0], [1e-4]]},
    "vague start, twin sensors": VAGUE | {"H": [[1, 0.3], [1, 0.3]]},
    "collinear sensors": {"H": [[1, 1], [1, 1 + 1e-7]], "v_cov": 1e-14},
    "collinear sensors, vague start": VAGUE | {"H": [[1, 1], [1, 1 + 1e-6]]},
    "slightly vague": {"x0_cov": 9e5, "G": 0.1 * np.eye(2)},
    "stiff": {"F": stiff(1e8)},
    "stiff and slow": {"F": stiff(1e8) * 1e-4},
    "stiff, diagonal": {"F": np.diag([-1e-4, -1e4])},
}
# A signal of 1e6 that must be predicted to 1e-4.
BEYOND_THE_ODE_SOLVERS = {"vague start, quiet process"}
HOPELESS = {
    "time constants 1e15 apart": {"F": stiff(1e15)},
    "variances 1e32 apart": {"x0_cov": 1e20, "v_cov": 1e-12, "G": 1e-6 * np.eye(2)},
    "sensors equal to rounding": {"H": [[1, 1], [1, 1 + 1e-14]], "v_cov": 1e-28},
}


def build(changes, solver="exact"):
    model = Model(**BASE | changes, th=[1.0], solver=solver)
    return model, reference.matrices(BASE | changes, [1.0]), model.sim(None, T, seed=0).y


@pytest.mark.parametrize("name", HARD)
def test_right_to_six_digits(name):
    _, M, y = build(HARD[name])
    expected = exact_loglik(M, T, y)
    slope = float((exact_loglik(M, T, y, 1 + mpmath.mpf(1e-20)) - expected) / 1e-20)
    for solver in SOLVERS:
        model, record = build(HARD[name], solver)[0], Record(T, None, y)
        if solver != "exact" and name in BEYOND_THE_ODE_SOLVERS:
            with pytest.warns(PrecisionWarning, match='use solver="exact"'):
                assert model.loglik(record) != pytest.approx(float(expected), rel=1e-6)
            continue
        value, gradient = model.loglik_and_grad(record)
        print(f"{name}, {solver}: relative error {abs(value / float(expected) - 1):.1e}")
        assert value == pytest.approx(float(expected), rel=1e-6)
        assert_allclose(gradient, [slope], rtol=1e-4)


@pytest.mark.parametrize("name", HOPELESS)
def test_what_cannot_be_right_is_warned_of(name):
    model, M, y = build(HOPELESS[name])
    for call in (model.loglik, lambda record: model.filter(record).loglik):
        with pytest.warns(PrecisionWarning, match="ill-conditioned"):
            value = call(Record(T, None, y))
    assert value != pytest.approx(float(exact_loglik(M, T, y)), rel=1e-7)


def test_silence_means_six_digits_and_a_warning_means_fewer_than_nine():
    """Both verdicts are held to the true error, and each must be given often."""
    errors = {True: [], False: []}
    for seed in range(24):
        random = np.random.default_rng(seed)
        severity = 1 if seed % 2 else 0.6
        decades = severity * random.uniform([-12, 0, -8, -20, 0], [0, 18, 0, 0, 13])
        gap, P0, Q, R, ratio = 10**decades
        changes = {"H": [[1, 1], [1, 1 + gap]], "x0_cov": P0, "G": Q * np.eye(2), "v_cov": R}
        model, M, y = build(changes | {"F": stiff(ratio)})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = model.loglik(Record(T, None, y))
        warned = any(item.category is PrecisionWarning for item in caught)
        expected = float(exact_loglik(M, T, y))
        errors[warned].append(abs(value - expected) / max(abs(expected), 1))
    print(errors)
    assert len(errors[False]) >= 12 and max(errors[False]) < 1e-6
    assert len(errors[True]) >= 2 and min(errors[True]) > 1e-9


def test_the_sensitivity_equations_warn_where_they_lose_digits():
    model, _, y = build(VAGUE)
    with pytest.warns(PrecisionWarning, match="sensitivity equations"):
        model.dL(T, None, y, method="sensitivity")
