"""The smoother of every kind of model, from the steps of the square-root filter.

It works on the sources w = (δ, z) and not on the state. Each step of the filter changed them by
projections and rotations, which it undoes. No covariance is inverted or subtracted, so a singular
prediction is no special case and the results are positive semidefinite.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import square_root
from cdkf_tf.kernels.linalg import product, row_basis, transpose
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.square_root import Factored, Observation
from cdkf_tf.runtime.compilation import compiled


class History(NamedTuple):
    """What the filter did at one step, or a stack of them."""

    predicted: Factored
    """Of the state and the outputs."""
    filtered: Factored
    """Of the state."""
    Theta: tf.Tensor
    observations: Observation


class Linearised(NamedTuple):
    """The linear model that a nonlinear filter made of a record, as stacks over the steps.

    Its state is the true one's error. The first Q is the prior's covariance. A missing reading has
    no H, a variance of 1 and no innovation.
    """

    Phi: tf.Tensor
    root_Q: tf.Tensor
    H: tf.Tensor
    root_R: tf.Tensor
    innovation: tf.Tensor


@compiled
def history_of(model: Linearised, count: tf.Tensor) -> History:
    """Filter a Linearised model. Each step's mean is measured from its own prediction."""
    _, m, n = model.H.shape
    zero, no_Q, no_R = (tf.zeros(shape, tf.float64) for shape in ((), (n, n), (m, m)))

    def step(state: Factored, _: None, __: None, own: Linearised) -> Step:
        error = state._replace(x=tf.zeros_like(state.x))
        prior, Theta = square_root.predict(error, own.Phi, zero, (own.root_Q, no_Q), zero, no_Q)
        e = own.innovation
        new = square_root.update(
            prior, e, tf.zeros_like(e), own.H, (own.root_R, no_R), tf.ones_like(e)
        )
        return Step(new.state, emit=History(new.joint, new.state, Theta, new.observations))

    return scan(step, square_root.start(n, m), count, data=model).emit


@compiled
def smoothed(history: History, count: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Given all of one record: how far each mean lies from the filtered one, and the state's S."""
    _, n, sources = history.filtered.S.shape
    # Column 0 is the mean of w, and the others are what S is to the state.
    at_end = tf.constant(np.eye(sources, 1 + n + sources, 1))
    states = scan(_step_back, at_end, count, data=history, reverse=True).emit
    return states[:, :, :1], states[:, :, 1:]


@compiled
def drawn(history: History, count: tf.Tensor, at_end: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Paths given all of one record, less the filtered means, as the columns of a stack.

    `at_end` and each entry of `noise` are standard normal, with 2n + m rows and a column a path.
    """
    n = history.filtered.S.shape[1]

    def step(w: tf.Tensor, _: None, __: None, item: tuple[History, tf.Tensor]) -> Step:
        history, noise = item
        earlier, dropped = _undo(w, history, np.ones((1, w.shape[1])))
        return Step(earlier + product(dropped, noise), emit=product(history.filtered.S, w))

    known = (np.arange(at_end.shape[0]) >= n)[:, None].astype(float)
    return scan(step, at_end * known, count, data=(history, noise), reverse=True).emit


def _step_back(w: tf.Tensor, _: None, __: None, history: History) -> Step:
    """From the sources after this sample to those after the one before."""
    n = history.Theta.shape[1]
    earlier, dropped = _undo(w, history, np.eye(1, w.shape[1]))
    wide = tf.concat([earlier[:, n + 1 :], dropped], 1)
    narrow = tf.concat([earlier[:, : n + 1], product(wide, row_basis(wide))], 1)
    return Step(narrow, emit=product(history.filtered.S, w))


def _undo(w: tf.Tensor, history: History, of_mean: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """Undo one step on the columns of w, of which `of_mean` marks those that hold a mean.

    Also return a factor of the part of z that Θ dropped. That reaches no later sample, so it is
    still standard normal.
    """
    m, n = history.observations.e.shape[0], history.Theta.shape[1]

    def undo(w: tf.Tensor, _: None, __: None, seen: Observation) -> Step:
        return Step(w + seen.kappa * (seen.e * of_mean - product(transpose(seen.f), w)))

    w = scan(undo, w, m, data=history.observations, reverse=True).state
    Theta = history.Theta[: n + m]
    dropped = np.eye(n + m, 2 * n + m) - product(Theta, transpose(history.Theta))
    return tf.concat([w[:n], product(Theta, w[n : 2 * n])], 0), tf.pad(dropped, [[n, 0], [0, 0]])
