"""One radial basis map, Λ φ(X) + L X + c: its centres, its values and its slopes."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import product
from cdkf_tf.support.arrays import Array, require_memory

BASES = ("gaussian", "multiquadric")
PLACEMENTS = ("kmeans", "random")

_KMEANS_ROUNDS = 30

# How far a point may lie from the training data: in their standard deviations, and in multiples
# of the wider gaps between them.
_LEAST_REACH = 0.25
_REACH_IN_SPACINGS = 2.0


class RadialMap(NamedTuple):
    """A map of q coordinates through p radial functions. Kernels take it as tensors."""

    centres: Array
    """q×p."""
    widths: Array
    """q×1, each in its coordinate's units."""
    radial: Array
    """Λ, outputs × p."""
    linear: Array
    """L, outputs × q."""
    offset: Array
    """c, outputs × 1."""


class Region:
    """The neighbourhood of the training points, which are the columns of X."""

    def __init__(self, X: Array) -> None:
        from scipy.spatial import KDTree

        self._scale = spread(X)
        self._tree = KDTree(np.unique((X / self._scale).T, axis=0))
        gaps = _gaps(self._tree)
        self._reach = max(_LEAST_REACH, _REACH_IN_SPACINGS * np.quantile(gaps, 0.99))

    def excludes(self, X: Array) -> np.ndarray:
        """For each column of X, whether no training point is within reach."""
        return self._tree.query((X / self._scale).T)[0] > self._reach


def spread(X: Array) -> Array:
    """The standard deviation of each row, as a column, or 1 for a row that is constant."""
    return np.where(np.ptp(X, axis=1) > 0, X.std(axis=1), 1.0)[:, None]


def place(
    X: Array, nodes: int, placement: str, width: float | None, random: np.random.Generator
) -> tuple[Array, Array]:
    """Choose the centres and widths for the training points X."""
    from scipy.cluster.vq import kmeans2
    from scipy.spatial import KDTree

    scale = spread(X)
    points = (X / scale).T
    distinct = np.unique(points, axis=0)
    if len(distinct) < nodes:
        raise ValueError(
            f"nodes is {nodes}, but the experiments hold only {len(distinct)} distinct points"
        )
    if placement == "random":
        centres = random.choice(distinct, nodes, replace=False)
    else:
        with warnings.catch_warnings():
            # A centre that loses all its points stays where it was, which serves as well.
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            centres, _ = kmeans2(points, nodes, _KMEANS_ROUNDS, minit="++", seed=random)
    if width is None:
        width = max(1.0, float(np.median(_gaps(KDTree(centres)))))
    return centres.T * scale, width * scale


def features(centres: Array, widths: Array, X: tf.Tensor, basis: str) -> tf.Tensor:
    """φ at each column of X, p×c. With r in widths, it is exp(-r² / 2) or √(1 + r²)."""
    offsets = (X[:, None, :] - centres[:, :, None]) / widths[:, :, None]
    squared = tf.reduce_sum(tf.square(offsets), 0)
    return tf.exp(-squared / 2) if basis == "gaussian" else tf.sqrt(1 + squared)


def evaluate(net: RadialMap, X: tf.Tensor, basis: str) -> tf.Tensor:
    """The map at each column of X."""
    phi = features(net.centres, net.widths, X, basis)
    return product(net.radial, phi) + product(net.linear, X) + net.offset


def values(net: RadialMap, X: Array, basis: str) -> Array:
    """`evaluate`, for arrays."""
    return np.array(evaluate(net, _as_tensor(X, net.centres), basis))


def regressors(centres: Array, widths: Array, X: Array, basis: str, intercept: bool) -> Array:
    """ξ = (φ(X), X, 1 or 0), with a row for each column of X."""
    phi = features(centres, widths, _as_tensor(X, centres), basis)
    return np.vstack([phi, X, np.full(X.shape[1], float(intercept))]).T


def slopes(net: RadialMap, X: Array, basis: str) -> Array:
    """The map's Jacobian at each column of X, c × outputs × q."""
    points = _as_tensor(X, net.centres)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(points)
        outputs = tf.unstack(evaluate(net, points, basis))
    return np.array([tape.gradient(output, points) for output in outputs]).transpose(2, 0, 1)


def _as_tensor(X: Array, centres: Array) -> tf.Tensor:
    nodes = centres.shape[1]
    require_memory(32 * X.size * nodes, f"{nodes} nodes at {X.shape[1]} points")
    return tf.constant(X)


def _gaps(tree: Any) -> Array:
    """Each point's distance from its nearest neighbour, or zero if it is alone."""
    return tree.query(tree.data, k=2)[0][:, 1] if tree.n > 1 else np.zeros(1)
