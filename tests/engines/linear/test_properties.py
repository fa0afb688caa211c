"""What must hold for any model and record. One Model takes all matrices from th, to trace once."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.linalg import expm

from cdkf_tf import Model, Param, Record
from tests.fixtures import SOLVERS

SHAPES = {
    "F": (3, 3),
    "C": (3, 4),
    "G": (3, 1),
    "H": (2, 3),
    "x0_mean": (3, 1),
    "x0_cov": (3, 3),
    "v_cov": (2, 2),
}
N = 8


@functools.cache
def general(solver="exact", start=None):
    """th holds each matrix, or for a covariance a factor of it. Every seventh entry is free."""
    ends = np.cumsum([np.prod(shape) for shape in SHAPES.values()])

    def part(name, end, th):
        M = tf.reshape(th[end - np.prod(SHAPES[name]) : end], SHAPES[name])
        return M @ tf.transpose(M) if name.endswith("cov") else M

    spec = {
        name: functools.partial(part, name, end) for name, end in zip(SHAPES, ends, strict=True)
    }
    th = [Param(-1.0 if i in (0, 4, 8) else 0.1, fixed=bool(i % 7)) for i in range(ends[-1])]
    return Model(**spec | {"x0_cov": start or spec["x0_cov"]}, w_cov=1, th=th, solver=solver)


def numbers(shape, size=2):
    return arrays(
        float, shape, elements=st.integers(-8, 8).map(lambda k: size * k / 8), fill=st.nothing()
    )


@st.composite
def problems(draw):
    M = {name: draw(numbers(shape)) for name, shape in SHAPES.items()}
    M["F"] = M["F"] - (np.linalg.eigvals(M["F"]).real.max() + draw(st.floats(0.05, 2))) * np.eye(3)
    M["v_cov"] = np.tril(M["v_cov"], -1) + np.diag(0.1 + np.abs(M["v_cov"].diagonal()))
    y = np.where(draw(arrays(bool, (2, N))), np.nan, draw(numbers((2, N))))
    y[0, -1] = 1
    t = np.cumsum(draw(arrays(float, N, elements=st.just(0.0) | st.floats(0.01, 5))))
    return SimpleNamespace(M=M, t=t, u=draw(numbers((4, N))), y=y)


STARTS = st.sampled_from([None, "stationary", "diffuse"])


def suited(p, start):
    """The problem, changed for a diffuse start so that its first two samples determine that."""
    if start != "diffuse":
        return p
    M = p.M | {"H": p.M["H"] + [[0.31, -0.77, 0.13], [0.59, 0.23, -0.41]]}
    M["F"] = M["F"] + [[0, 0.07, 0], [0, 0, -0.11], [0.05, 0, 0]]
    t, y = np.append(p.t[0] - 0.3, p.t[1:] - p.t[1] + p.t[0]), p.y.copy()
    y[:, :2] = np.nan_to_num(y[:, :2])
    assume(np.linalg.cond(np.vstack([M["H"], M["H"] @ expm(0.3 * M["F"])])) < 1e3)
    return SimpleNamespace(M=M, t=t, u=p.u, y=y)


def th_of(M):
    return {
        f"th{i}": value for i, value in enumerate(np.concatenate([M[k].ravel() for k in SHAPES]))
    }


def loglik(p, start, M=None, **changes):
    data = {"t": p.t, "u": p.u, "y": p.y} | changes
    return general(start=start).loglik(Record(**data), th_of(p.M | (M or {})))


@given(problems(), STARTS, numbers((3, 3), 0.3), numbers((3, 1), 6))
def test_a_change_of_state_basis(p, start, mixing, decades):
    p = suited(p, start)
    S = 10**decades * (np.eye(3) + mixing)
    inverse = np.linalg.inv(np.eye(3) + mixing) / 10**decades.T
    M = {name: S @ p.M[name] for name in ("C", "G", "x0_mean", "x0_cov")}
    M |= {"F": S @ p.M["F"] @ inverse, "H": p.M["H"] @ inverse}
    assert loglik(p, start, M) == pytest.approx(loglik(p, start), rel=1e-7)


@given(problems(), STARTS)
def test_reordering_the_outputs(p, start):
    p = suited(p, start)
    M = {"H": p.M["H"][::-1], "v_cov": p.M["v_cov"][::-1]}
    assert loglik(p, start, M, y=p.y[::-1]) == pytest.approx(loglik(p, start), rel=1e-9)


@given(problems(), STARTS, st.integers(1, N - 1), st.floats(0, 1))
def test_inserting_a_sample_with_nothing_observed(p, start, k, share):
    p = suited(p, start)
    t = np.insert(p.t, k, min(p.t[k - 1] + share * (p.t[k] - p.t[k - 1]), p.t[k]))
    u, y = np.insert(p.u, k, p.u[:, k - 1], 1), np.insert(p.y, k, np.nan, 1)
    assert loglik(p, start, t=t, u=u, y=y) == pytest.approx(loglik(p, start), rel=1e-9)


@given(problems(), STARTS, st.floats(-1e3, 1e3), st.floats(-8, 8))
def test_shifting_and_rescaling_time(p, start, shift, decades):
    p = suited(p, start)
    c = 10**decades
    M = {"F": p.M["F"] / c, "C": p.M["C"] / c, "G": p.M["G"] / np.sqrt(c)}
    assert loglik(p, start, M, t=(p.t + shift) * c) == pytest.approx(loglik(p, start), rel=1e-8)


@given(problems(), STARTS)
def test_covariances_are_valid_and_smoothing_never_raises_one(p, start):
    p, known = suited(p, start), slice(2 if start == "diffuse" else 0, None)
    model, record, th = general(start=start), Record(p.t, p.u, p.y), th_of(p.M)
    filtered, smoothed = model.filter(record, th), model.smooth(record, th)
    slack = 1e-12 * (1 + filtered.cov[known].max())
    for cov in (filtered.cov[known], filtered.innovation_cov[known], smoothed.cov, smoothed.y_cov):
        assert_allclose(cov, cov.swapaxes(1, 2), rtol=0, atol=slack / 100)
        assert np.linalg.eigvalsh(cov).min() >= -slack
    assert np.linalg.eigvalsh(filtered.cov[known] - smoothed.cov[known]).min() >= -slack


@given(problems())
def test_the_solvers_agree_and_so_do_the_gradients(p):
    arguments = (p.t, p.u, p.y, th_of(p.M))
    chi, gradient = general().lik(*arguments), general().dL(*arguments)
    slack = 1e-8 * (1 + np.abs(gradient).max())
    for solver in SOLVERS:
        assert general(solver).lik(*arguments) == pytest.approx(chi, rel=1e-8)
        assert_allclose(general(solver).dL(*arguments), gradient, rtol=1e-7, atol=slack)
    assert_allclose(
        general("dopri5").dL(*arguments, "sensitivity"), gradient, rtol=1e-7, atol=slack
    )
