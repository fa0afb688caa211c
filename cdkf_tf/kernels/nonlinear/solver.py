"""What every solver takes and gives. Each carries a state over one interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.kernels.nonlinear.system import Control, Interval

Context = tuple[Any, Interval]
"""The constants of the equations, and the interval."""


class Equations(NamedTuple):
    """An ODE for a state that is any nest of tensors."""

    rates: Callable[[Context, tf.Tensor, Any], Any]
    """The derivative by time, after a share s of the interval."""
    scales: Callable[[Context, Any, Any], Any]
    """The sizes against which errors count, given the state at both ends of a step."""


class Solved(NamedTuple):
    """The state at the end of an interval."""

    state: Any
    steps: tf.Tensor
    """How many it took, or -1 if the solver gave up."""
    error: tf.Tensor
    """The estimate for that many steps, if the solver has one."""


Solver = Callable[[Context, Any, tf.Tensor, Control], Solved]
"""Takes the context, the state, a first guess at the number of steps, and the Control."""
