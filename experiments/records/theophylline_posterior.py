"""Theophylline in twelve people, with random effects, beside the figures of R's nlme.

Each person's ln ka and ln Cl are the population's plus a random effect: a per-record parameter with
a standard normal prior, times a common sd.
"""

from typing import Any

import tensorflow as tf
from scipy import stats

from cdkf_tf import Model, Param
from experiments.common import report, save
from experiments.records.theophylline import subjects

# Pinheiro and Bates's estimates.
NLME = {
    "ln_ke": -2.455,
    "ln_ka": 0.466,
    "ln_cl": -3.227,
    "sd_ka": 0.644,
    "sd_cl": 0.167,
    "sd": 0.709,
}


def model() -> Model:
    """The amount in the gut and the concentration in the blood, with wide priors."""

    def rates(p: Any) -> list[list[Any]]:
        ke, ka = tf.exp(p.ln_ke), tf.exp(p.ln_ka + p.sd_ka * p.own_ka)
        clearance = tf.exp(p.ln_cl + p.sd_cl * p.own_cl)
        return [[-ka, 0], [ka * ke / clearance, -ke]]

    effect = Param(0, per_record=True, prior=stats.norm())
    th = {
        "ln_ke": Param(-2.5, prior=stats.norm(-2, 2)),
        "ln_ka": Param(0.5, prior=stats.norm(0, 2)),
        "ln_cl": Param(-3, prior=stats.norm(-3, 2)),
        "sd_ka": Param(0.5, prior=stats.halfnorm()),
        "sd_cl": Param(0.5, prior=stats.halfnorm()),
        "sd": Param(1, prior=stats.halfnorm(scale=2)),
        "own_ka": effect,
        "own_cl": effect,
    }
    return Model(
        F=rates,
        C=[[1], [0]],
        G=[[0], [0]],
        H=[[0, 1]],
        x0_mean=0,
        x0_cov=0,
        w_cov=1,
        v_cov=lambda p: p.sd**2,
        th=th,
    )


def main() -> None:
    """Sample the posterior, and see whether its 90 % intervals hold nlme's figures."""
    post = model().posterior(subjects(), draws=1500, seed=0, warmup=400, target_accept=0.95)
    print(f"\n{post}")
    rows = []
    for name, theirs in NLME.items():
        low, high = post.interval(0.9)[name]
        figures = (f"{value:.3f}" for value in (post.mean[name], low, high))
        rows.append((name, theirs, *figures, "yes" if low < theirs < high else "NO"))
    header = ["", "nlme", "our mean", "5 %", "95 %", "within"]
    report("theophylline_posterior", "Theophylline with random effects", header, rows)
    save(post.plot(names=list(NLME)), "theophylline_posterior")
