"""Whether chains can be trusted: ArviZ's R-hat and effective sizes, and what to do if not."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.sample.sampler import Settings, libraries
from cdkf_tf.support.arrays import Array

# The limits that Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) advise for four chains.
_HIGHEST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 400
_MOST_NAMED = 5


class Mixing(NamedTuple):
    """For each parameter, the rank-normalised split R-hat and the effective numbers of draws."""

    r_hat: Array
    ess: Array
    ess_tail: Array


def measure(draws: Array) -> Mixing:
    """Judge draws of shape chains×draws×s."""
    _, arviz = libraries()
    half = draws.shape[1] // 2
    # ArviZ gives no R-hat for one chain, whose halves can still disagree.
    several = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
    with np.errstate(all="ignore"):
        return Mixing(
            np.array([arviz.rhat(one) for one in np.moveaxis(several, -1, 0)]),
            np.array([arviz.ess(one, method="bulk") for one in np.moveaxis(draws, -1, 0)]),
            np.array([arviz.ess(one, method="tail") for one in np.moveaxis(draws, -1, 0)]),
        )


def faults(
    names: Sequence[str],
    mixing: Mixing,
    statistics: Mapping[str, np.ndarray],
    settings: Settings,
    *,
    undefined: int,
    unconfined: np.ndarray,
) -> list[str]:
    """What is wrong with the chains, each with its remedy.

    `undefined` counts the points without a likelihood that they met. `unconfined` marks the
    parameters that have neither a prior nor two bounds.
    """
    found = []
    if statistics["diverging"].any():
        found.append(_divergences(statistics["diverging"], settings, undefined))
    apart = ~(mixing.r_hat <= _HIGHEST_R_HAT)
    if apart.any():
        text = (
            f"The chains disagree: R-hat is above {_HIGHEST_R_HAT} for "
            f"{_worst(names, apart, mixing.r_hat, -mixing.r_hat, '.3f')}. Take more draws and a "
            "longer warmup. If it stays high, look in plot() for several modes, and keep to one "
            "by bounds or priors."
        )
        if (apart & unconfined).any():
            text += " Where a parameter has no prior, the posterior may be improper: give it one."
        found.append(text)
    effective = np.nan_to_num(np.minimum(mixing.ess, mixing.ess_tail))
    few = effective < _FEWEST_EFFECTIVE
    if few.any():
        factor = 2 ** np.ceil(np.log2(1.5 * _FEWEST_EFFECTIVE / max(effective.min(), 1)))
        text = (
            f"Too few effective draws: under {_FEWEST_EFFECTIVE}, in the bulk or the tails, for "
            f"{_worst(names, few, effective, effective, '.0f')}. Means and intervals are rough: "
            f"try draws={int(factor) * settings.draws}."
        )
        if statistics["reached_max_treedepth"].any():
            text += (
                " Some paths were cut short, as on a long curved ridge: tighter priors help, and "
                "so does taking as parameters the combinations that the data determine."
            )
        found.append(text)
    return found


def _divergences(diverging: np.ndarray, settings: Settings, undefined: int) -> str:
    count = int(diverging.sum())
    text = (
        f"{count} of {diverging.size} draws ended in a divergence, so the chains may have missed a "
        "part of the posterior. "
    )
    if 2 * undefined > count:
        text += (
            "They met parameters at which the likelihood is undefined, such as a negative "
            "variance: keep those out with bounds. Otherwise "
        )
    else:
        text += "To take smaller steps, "
    higher = 1 - (1 - settings.target_accept) / 4
    return text + (
        f"pass target_accept={higher:.6g}. If divergences remain, give tighter priors, and write a "
        "random effect as a standard normal times its sd."
    )


def _worst(names: Sequence[str], among: np.ndarray, values: Array, rank: Array, form: str) -> str:
    """List the parameters that are lowest in `rank`, with their values."""
    order = [i for i in np.argsort(rank) if among[i]]
    listed = [f"{names[i]} ({values[i]:{form}})" for i in order[:_MOST_NAMED]]
    more = f" and {len(order) - _MOST_NAMED} more" if len(order) > _MOST_NAMED else ""
    return ", ".join(listed) + more
