"""Small populations, each with a likelihood in closed form given its effects."""

import functools

import numpy as np
from scipy import special, stats

from cdkf_tf import Param, RandomEffect, Record, from_equations

LINES = {"level": 1.0, "slope": 0.5, "s0": 0.8, "s1": 0.3, "c": 0.2, "sd": 0.4}
DRUG = {"lka": 0.4, "lV": -0.7, "ke": 0.15, "s_ka": 0.5, "s_V": 0.25, "sd": 0.5}


def declared(truth, *effects):
    th = {
        name: Param(x, lower=0) if name[0] == "s" and name != "slope" else x
        for name, x in truth.items()
    }
    return th | {name: RandomEffect() for name in effects}


@functools.cache
def lines():
    """A straight line for each record, whose level and slope are correlated."""
    text = """
        dx = (slope + c * e0 + s1 * e1) * dt
        x(0) = level + s0 * e0
        y ~ normal(x, sd)
    """
    return from_equations(text, th=declared(LINES, "e0", "e1"))


def line_records(count=20, seed=0):
    random, records = np.random.default_rng(seed), []
    for i in range(count):
        t = np.append(0, np.sort(random.uniform(0, 5, random.integers(2, 7))))
        y = random.multivariate_normal(*line_moments(t, LINES)[:2])
        records.append(Record(t, None, y, name=f"r{i}"))
    return records


def line_moments(t, p):
    """The readings' mean and covariance, and their slopes by the effects."""
    Z = np.column_stack([p["s0"] + p["c"] * t, p["s1"] * t])
    return p["level"] + p["slope"] * t, Z @ Z.T + p["sd"] ** 2 * np.eye(t.size), Z


def line_loglik(records, p):
    return sum(stats.multivariate_normal(*line_moments(r.t, p)[:2]).logpdf(r.y[0]) for r in records)


@functools.cache
def drug(**options):
    text = """
        ka = exp(lka + s_ka * e_ka)
        dgut = (dose - ka * gut) * dt
        dblood = (ka * gut - ke * blood) * dt
        gut(0) = 0
        blood(0) = 0
        y ~ normal(blood / exp(lV + s_V * e_V), sd)
    """
    return from_equations(text, ["dose"], declared(DRUG, "e_ka", "e_V"), **options)


def drug_curve(t, p, effects):
    """A row for each row of effects."""
    ka, ke = np.exp(p["lka"] + p["s_ka"] * effects[:, :1]), p["ke"]
    blood = 4 * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))
    return blood / np.exp(p["lV"] + p["s_V"] * effects[:, 1:])


def drug_records(count=8, seed=0):
    random, records = np.random.default_rng(seed), []
    for _ in range(count):
        t = np.append(0, np.sort(random.uniform(0.1, 12, random.integers(3, 8))))
        y = drug_curve(t, DRUG, random.normal(size=(1, 2)))[0] + DRUG["sd"] * random.normal(
            size=t.size
        )
        records.append(Record(t, 4.0 * (t == 0), np.where(t > 0, y, np.nan), hold="impulse"))
    return records


def on_a_grid(log_density, effects=1, points=20_001):
    """By the trapezoidal rule: the log of the integral, the grid, and the posterior's weights."""
    axis = np.linspace(-8, 8, points)
    grid = np.stack(np.meshgrid(*[axis] * effects), -1).reshape(-1, effects)
    terms = log_density(grid) + stats.norm.logpdf(grid).sum(1) + effects * np.log(16 / (points - 1))
    return special.logsumexp(terms), grid, special.softmax(terms)


def drug_on_a_grid(record, p):
    def log_density(effects):
        return np.nansum(stats.norm.logpdf(record.y, drug_curve(record.t, p, effects), p["sd"]), 1)

    return on_a_grid(log_density, 2, 300)
