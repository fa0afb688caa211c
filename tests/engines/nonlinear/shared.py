"""The nonlinear models that tests share, as each one compiles anew."""

import functools

import numpy as np
import tensorflow as tf

from cdkf_tf import NonlinearModel, Param


def fixed(**values):
    return {name: Param(value, fixed=True) for name, value in values.items()}


def _scalar_drift(t, x, u, th):
    forcing = th.wave * tf.sin(th.omega * t)
    root = th.root * tf.sqrt(x[0] + th.floor)
    powers = -th.a * x[0] - th.b * x[0] ** 3 + th.square * x[0] ** 2
    return [powers + u[0] + forcing - root]


@functools.cache
def scalar():
    """One state, whose fixed parameters switch terms on. As declared it is dx = (u - x) dt + dw."""
    return NonlinearModel(
        _scalar_drift,
        lambda t, x, u, th: [x[0] + th.log * tf.math.log(x[0] + th.floor)],
        G=lambda t, x, u, th: tf.sqrt(th.q + th.slope * x[0] ** 2),
        x0_mean=lambda th: [th.x0],
        x0_cov=lambda th: th.P0,
        w_cov=1,
        v_cov=lambda th: th.r,
        th={
            "a": Param(1.0, lower=0),
            "q": Param(1.0, lower=0),
            **fixed(b=0, square=0, wave=0, omega=1, root=0, log=0, floor=1e300),
            **fixed(slope=0, x0=0, P0=1, r=0.1),
        },
    )


def pendulum_drift(t, x, u, th, lib=tf):
    angle, speed = x
    return [speed, -th[0] * lib.sin(angle) - th[1] * speed**3 + u[0] * lib.cos(t)]


def pendulum_output(t, x, u, th, lib=tf):
    return [lib.sin(x[0]) + 0.1 * u[0], x[0] * x[1] + th[1] * t]


def pendulum_G(t, x, u, th, lib=tf):
    return [[0.1, 0.05 * u[0]], [0.02 * t, th[2] * lib.cos(x[0])]]


def pendulum_v_cov(t, x, u, th):
    return [[th[3] * (1 + x[1] ** 2), 0.01], [0.01, 0.1 + 0.01 * t + 0.02 * u[0] ** 2]]


PENDULUM_TH = np.array([2.0, 0.3, 0.4, 0.05])
PENDULUM_P0 = np.array([[0.2, 0.05], [0.05, 0.1]])
PENDULUM_Q = np.array([[1.0, 0.3], [0.3, 0.5]])


@functools.cache
def pendulum(kind):
    """Two states and two outputs. All its functions depend on the state, input and time."""
    return NonlinearModel(
        pendulum_drift,
        pendulum_output,
        pendulum_G,
        lambda th: [0.5 * th[0], -0.2],
        PENDULUM_P0,
        PENDULUM_Q,
        pendulum_v_cov,
        PENDULUM_TH,
        filter=kind,
    )


def first(t, x, u, th):
    return [x[0]]
