"""Fits that the tests of results share. Most are regressions, whose answers are in closed form."""

import functools

import numpy as np
import pandas as pd

from cdkf_tf import Model, Param, Record

_RANDOM = np.random.default_rng(3)
U = _RANDOM.normal(size=(2, 60))
NOISE = _RANDOM.normal(size=60)
T = np.arange(60.0)


def regression(slopes, th, **changes):
    """y = slopes · u + N(0, 1), with a state that plays no part."""
    spec = {"F": -1, "C": [[0, 0]], "G": 0, "H": 1, "x0_mean": 0, "x0_cov": 0, "w_cov": 0}
    spec |= {"v_cov": 1, "D": lambda p: [slopes(p)], "solver": "exact"}
    return Model(**spec | changes, th=th)


def readings(a, b, **options):
    return Record(T, U, a * U[0] + b * U[1] + NOISE, **options)


def least_squares(record):
    """The two slopes and their covariance."""
    cov = np.linalg.inv(U @ U.T)
    return cov @ U @ record.y[0], cov


@functools.cache
def plain():
    return regression(lambda p: [p.a, p.b], {"a": 1.0, "b": 1.0, "c": Param(3, fixed=True)})


@functools.cache
def plain_fit():
    return plain().fit(readings(2, 4), check=False)


def room(**changes):
    """A room that loses heat to the outside. A saved file of version 1 holds a fit of this."""
    spec = {
        "F": lambda p: -1 / p.tau,
        "C": lambda p: [[1 / p.tau, p.gain / p.tau]],
        "G": 1,
        "H": 1,
        "x0_mean": 15,
        "x0_cov": 1,
        "w_cov": lambda p: p.q,
        "v_cov": lambda p: p.r,
        "solver": "exact",
        "th": {
            "tau": Param(8, lower=0),
            "gain": 4.0,
            "q": Param(0.02, lower=0),
            "r": Param(0.01, fixed=True),
        },
    }
    return Model(**spec | changes)


@functools.cache
def room_frame():
    """Hourly rows across a change of the clocks, with a day of them lost and a few empty cells."""
    hours = np.delete(np.arange(84), np.arange(30, 54))
    u = np.array([10 + 3 * np.sin(hours / 4), hours // 7 % 2])
    inside = room().sim(u, hours, seed=1).y[0]
    inside[[5, 6]] = np.nan
    dates = pd.date_range("2024-03-29", periods=84, freq="h", tz="Europe/Oslo")[hours]
    return pd.DataFrame({"when": dates, "outside": u[0], "heater": u[1], "inside": inside})


@functools.cache
def room_fit():
    record = Record.from_frame(room_frame(), "inside", ["outside", "heater"], "when", "h")
    return room().fit(record)


@functools.cache
def panel_fit():
    """Fourteen named records with a slope of their own, and a known factor."""
    th = {"a": Param(1, per_record=True), "b": 1.0, "c": Param(1, fixed=True)}
    records = [readings(i, 4 * (1 + i), name=f"r{i}", known={"c": 1 + i}) for i in range(14)]
    return regression(lambda p: [p.a, p.b * p.c], th).fit(records, check=False)
