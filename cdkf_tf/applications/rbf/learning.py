"""Fit the two networks to experiments."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cdkf_tf.applications.arguments import as_flag, as_rows
from cdkf_tf.applications.rbf import least_squares, radial
from cdkf_tf.applications.rbf.network import Network, SignalNames
from cdkf_tf.data import labels
from cdkf_tf.support.arrays import Array, Seed, as_choice, as_count, as_generator, as_number, frozen
from cdkf_tf.support.errors import IdentifiabilityWarning, warn

# Past this, squares and their sums overflow.
_LARGEST_VALUE = 1e150


class _Experiment(NamedTuple):
    states: Array
    u: Array
    y: Array


class _Fitted(NamedTuple):
    net: radial.RadialMap
    residuals: Array
    linear: Array
    lipschitz: float


def learn(
    experiments: Iterable[tuple[ArrayLike, ArrayLike | None, ArrayLike | None]],
    nodes: int = 25,
    seed: Seed = None,
    *,
    basis: str = "gaussian",
    centres: str = "kmeans",
    width: float | None = None,
    estimator: str = "ls",
    linear_part: str = "mean",
    intercept: bool = True,
    H: ArrayLike | None = None,
) -> Network:
    """Learn f and h from experiments in which the states were measured too.

    Parameters
    ----------
    experiments : list of (states, u, y)
        With shapes n×N, r×N and m×N, and no missing values. N may differ between experiments.
        `u` is None for a system without input. Its column k leads from sample k to k + 1.
    nodes : int
        The number of radial functions in each of the two maps.
    seed : int or numpy.random.Generator, optional
        For the choice of centres.
    basis : {"gaussian", "multiquadric"}
        exp(-r² / 2) or √(1 + r²), with r the distance from a centre in widths.
    centres : {"kmeans", "random"}
        Put the centres at the means of clusters, or at random training points as the paper does.
    width : float, optional
        In standard deviations of each state and input. The default is 1, or the median distance
        between neighbouring centres if that is more.
    estimator : {"ls", "iv", "recursive"}
        Least squares; instrumental variables, which vary more but, as far as f is linear, are free
        of the bias from noise in the measured states; or the recursive form of the latter.
    linear_part : {"mean", "fitted"}
        What F, b and H are: the mean slopes of f and h over the training points, or, as in the
        paper, the weights of the linear regressors. f′ and h′ are the rest, so f and h are the
        same either way. Radial functions can mimic a line, which leaves the fitted weights
        arbitrary, and the bound-minimising filter relies on F and H alone for its gain.
    intercept : bool
        Give f′ and h′ a constant term, so that the signals' origins do not matter. The paper has
        none.
    H : array_like, shape (m, n), optional
        A known linear sensor, y = H x + v. Then h is not learned, and each `y` may be None.

    Returns
    -------
    Network

    Warns
    -----
    IdentifiabilityWarning
        If states and inputs are linearly dependent, or the instruments are weak.
    """
    nodes = as_count(nodes, "nodes")
    as_choice(basis, "basis", radial.BASES)
    as_choice(centres, "centres", radial.PLACEMENTS)
    as_choice(estimator, "estimator", least_squares.ESTIMATORS)
    as_choice(linear_part, "linear_part", ("mean", "fitted"))
    width = None if width is None else _as_width(width)
    intercept = as_flag(intercept, "intercept")
    random = as_generator(seed)
    runs, sensor, names = _as_experiments(experiments, H)
    n = len(runs[0].states)
    visited = [np.vstack([run.states, run.u]) for run in runs]
    origins = [points[:, :-1] for points in visited]
    _check_information(origins, n, nodes, estimator, intercept)

    def fit(name: str, points: list[Array], targets: list[Array]) -> _Fitted:
        X, gamma = np.hstack(points), np.hstack(targets)
        follows = np.concatenate([np.arange(each.shape[1]) > 0 for each in points])
        layout = radial.place(X, nodes, centres, width, random)
        xi = radial.regressors(*layout, X, basis, intercept)
        theta = least_squares.estimate(xi, gamma.T, follows, estimator, name).T
        net = radial.RadialMap(*layout, theta[:, :nodes], theta[:, nodes:-1], theta[:, -1:])
        slopes = radial.slopes(net, X, basis)
        linear = slopes.mean(axis=0) if linear_part == "mean" else net.linear
        lipschitz = np.linalg.norm((slopes - linear)[:, :, :n], 2, axis=(1, 2)).max()
        return _Fitted(net, gamma - theta @ xi.T, linear, float(lipschitz))

    f = fit("f", origins, [run.states[:, 1:] for run in runs])
    if sensor is None:
        h = fit("h", [run.states for run in runs], [run.y for run in runs])
    else:
        nothing = np.zeros((len(sensor), 1))
        linear = radial.RadialMap(np.zeros((n, 1)), np.ones((n, 1)), nothing, sensor, nothing)
        h = _Fitted(linear, nothing, sensor, 0.0)
    return Network(
        F=frozen(f.linear[:, :n]),
        b=frozen(f.linear[:, n:]),
        H=frozen(h.linear),
        centres=frozen(f.net.centres),
        e_f=float(np.abs(f.residuals).max()),
        e_h=float(np.abs(h.residuals).max()),
        a=f.lipschitz,
        d=h.lipschitz,
        basis=basis,
        estimator=estimator,
        _f=f.net,
        _h=h.net,
        _linear_sensor=sensor is not None,
        _region=radial.Region(np.hstack(visited)),
        _extent=np.ptp(np.hstack(visited)[:n], axis=1),
        _residuals=f.residuals,
        _labels=names,
    )


def _as_width(value: Any) -> float:
    width = as_number(value, "width", positive=True)
    if not 1e-6 <= width <= 1e6:
        raise ValueError(
            f"width is {width:g}, but is in standard deviations of the data, so must be about 1"
        )
    return width


def _as_experiments(
    experiments: Any, H: Any
) -> tuple[list[_Experiment], Array | None, SignalNames]:
    if not isinstance(experiments, Iterable) or isinstance(experiments, str | dict):
        raise TypeError(
            f"experiments is a {type(experiments).__name__}, but must be a list of (states, u, y)"
        )
    sensor = None if H is None else as_rows(H, "H")
    runs, names = [], SignalNames()
    for i, experiment in enumerate(experiments):
        ordered, names = _in_order(experiment, f"experiments[{i}]", names)
        runs.append(_as_experiment(ordered, f"experiments[{i}]", sensor))
    if not runs:
        raise ValueError("experiments is empty, but needs at least one (states, u, y)")
    sizes = [tuple(len(part) for part in run) for run in runs]
    for i, size in enumerate(sizes):
        if size != sizes[0]:
            raise ValueError(
                f"experiments[{i}] has {size} states, inputs and outputs, but experiments[0] has "
                f"{sizes[0]}: all must be of one system"
            )
    return runs, sensor, names


def _in_order(experiment: Any, name: str, names: SignalNames) -> tuple[list[Any], SignalNames]:
    """Match an experiment's labelled signals to those before it, and note any new labels."""
    if not isinstance(experiment, tuple | list) or len(experiment) != 3:
        raise TypeError(
            f"{name} must be a tuple (states, u, y), with None for no input. A single experiment "
            "goes in a list too: [(states, u, y)]"
        )
    labels.warn_if_unpaired(**dict(zip(("states", "u", "y"), experiment, strict=True)))
    ordered, found = [], []
    for signals, known, letter in zip(experiment, names, SignalNames._fields, strict=True):
        # A lone signal cannot be out of order, and is often named after its run.
        lone = labels.is_series(signals)
        ordered.append(signals if lone else labels.in_order(signals, known, letter))
        found.append(known or labels.signal_names(signals))
    return ordered, SignalNames(*found)


def _as_experiment(experiment: list[Any], name: str, sensor: Array | None) -> _Experiment:
    states, u, y = experiment
    states = as_rows(states, f"{name}: states")
    n, samples = states.shape
    if samples < 2:
        raise ValueError(
            f"{name}: states has shape {states.shape}, but needs at least 2 samples: signals go "
            "in rows"
        )
    if sensor is not None and sensor.shape[1] != n:
        raise ValueError(f"H has shape {sensor.shape}, but {name} has {n} states, one to a row")
    if y is None and sensor is not None:
        y = sensor @ states
    try:
        u = np.empty((0, samples)) if u is None else as_rows(u, "u", None, samples)
        y = as_rows(y, "y", None if sensor is None else len(sensor), samples)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}, with {n} states at {samples} samples: {error}") from None
    largest = np.abs(np.vstack([states, u, y])).max()
    if largest > _LARGEST_VALUE:
        raise ValueError(f"{name} holds {largest:g}, whose square overflows: rescale it")
    return _Experiment(states, u, y)


def _check_information(
    origins: list[Array], n: int, nodes: int, estimator: str, intercept: bool
) -> None:
    """Refuse fewer steps than weights, and warn of states and inputs that move together."""
    X = np.hstack(origins)
    steps = X.shape[1] - (0 if estimator == "ls" else len(origins))
    weights = nodes + len(X) + intercept
    if steps <= weights:
        raise ValueError(
            f"the experiments give {steps} usable steps, but {nodes} nodes, {n} states and "
            f"{len(X) - n} inputs need more than {weights}: use fewer nodes or more "
            "samples, and check that signals go in rows"
        )
    if not X[:n].any():
        raise ValueError("the states of the experiments are all zero, so there is nothing to learn")
    if intercept:
        X = np.vstack([X, np.ones(X.shape[1])])
    norms = np.linalg.norm(X, axis=1, keepdims=True)
    if np.linalg.matrix_rank(X / np.where(norms > 0, norms, 1)) < len(X):
        warn(
            "a state or input of the experiments is constant, or a combination of the others, so F "
            "and b are not determined: drop it, or add an experiment that moves it on its own",
            IdentifiabilityWarning,
        )
