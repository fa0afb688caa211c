"""Models and data that the tests share, so that they also share compiled code."""

import functools

import numpy as np

from cdkf_tf import Model, Param

SOLVERS = ("dopri5", "bdf", "exact")

# n = 3, m = 2, r = 4 and p = 1, with th in every matrix.
AWKWARD = {
    "F": lambda th: [[-th[0], 0.7, 0.1], [-1.3, -0.4, th[1]], [0.2, 0, -2 * th[0] * th[1]]],
    "C": lambda th: [[th[2], 0.5, 0, -1], [0, -1, 0.3, 0], [0.4, th[0], 0, 0.2]],
    "G": lambda th: [[1], [th[3]], [-0.5]],
    "H": lambda th: [[1, th[1], 0], [0.3, -0.6, th[4]]],
    "x0_mean": lambda th: [th[2], -0.2, 0.5 * th[4]],
    "x0_cov": lambda th: [[th[3] ** 2, 0.1, 0], [0.1, 0.5, -0.05], [0, -0.05, 0.3 * th[0]]],
    "w_cov": lambda th: [[0.4 * th[4] ** 2]],
    "v_cov": lambda th: [[0.1 * th[0], 0.03 * th[2]], [0.03 * th[2], 0.2]],
    "D": lambda th: [[0, 0.2 * th[3], 0, 0], [0.1, 0, 0, -0.3]],
    "y_offset": lambda th: [0.3, -th[1]],
}
TH = np.array([0.9, 0.6, 1.2, 0.8, -1.1])
T = np.array([0.5, 0.6, 0.9, 0.9, 2.4, 2.45, 3.1, 7.0, 7.3])

SCALAR = {"F": -1, "C": 1, "G": 1, "H": 1, "x0_mean": 0, "x0_cov": 1, "w_cov": 1, "v_cov": 0.1}

# The model of the planning examples.
LAG = {
    **SCALAR,
    "F": lambda th: -th[0],
    "C": lambda th: th[1],
    "x0_cov": 0.01,
    "w_cov": 0.01,
    "v_cov": 0.01,
}
GRID = np.linspace(0, 10, 100)


def awkward_spec(start=None):
    return {**AWKWARD, "x0_cov": start or AWKWARD["x0_cov"]}


@functools.cache
def awkward(solver="exact", start=None):
    return Model(**awkward_spec(start), th=TH, solver=solver)


def awkward_data(gaps=True):
    random = np.random.default_rng(1)
    u, y = random.normal(size=(4, T.size)), random.normal(size=(2, T.size))
    if gaps:
        y[0, [0, 5]] = y[1, [2, 5, 8]] = np.nan
    return T, u, y


@functools.cache
def lag():
    return Model(**LAG, th=[1.0, 1.0])


@functools.cache
def named():
    return Model(
        F=lambda th: [[-1 / th.tau]],
        C=lambda th: [[th.gain / th["tau"]]],
        G=1.0,
        H=1.0,
        x0_mean=0.0,
        x0_cov="stationary",
        w_cov=lambda th: th.q,
        v_cov=lambda th: th.r,
        th={
            "tau": Param(10, lower=0),
            "gain": 1.0,
            "q": Param(0.1, lower=0),
            "r": Param(0.01, fixed=True),
        },
    )
