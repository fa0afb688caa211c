"""What every solver takes and gives. Each carries a state over one interval."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import tensorflow as tf

from cdkf_tf.kernels.nonlinear.system import Control, Interval

Context = tuple[Any, Interval]
"""The constants of the equations, and the interval."""

GAVE_UP, CHATTERS = -1, -2
"""What a solver that fails gives for its number of steps."""


class Equations(NamedTuple):
    """An ODE for a state that is any nest of tensors."""

    rates: Callable[[Context, tf.Tensor, Any], Any]
    """The derivative by time, after a share s of the interval."""
    scales: Callable[[Context, Any, Any], Any]
    """The sizes against which errors count, given the state at both ends of a step."""
    stiffness: Callable[[Context, Any, Any], Any] = lambda *_: 0.0
    """At a share of the interval, the fastest rate that the error's estimate may not show."""
    plain: Callable[[Context, Any], tuple[Context, Any]] = lambda context, state: (context, state)
    """The filter's own context and belief, where the state holds more."""
    lifted: Callable[..., Any] = lambda function, context, state: function(context, state)
    """The state after a function of those two has changed the belief."""


class Solved(NamedTuple):
    """The state at the end of an interval."""

    state: Any
    steps: tf.Tensor
    """How many it took, or why the solver failed."""
    error: tf.Tensor
    """The estimate for that many steps, if the solver has one."""
    memory: Any = ()


class Trial(NamedTuple):
    """One step that may yet be refused. Its states are flat."""

    path: tf.Tensor
    """The states at the nodes after the first."""
    error: tf.Tensor
    """Of each entry of the last."""
    steps: tf.Tensor
    noise: Any
    """The relative size of the wiggles that the method adds to a state at rest."""
    explicit: float = 0.0
    """1 if it is a single explicit step, which may be unstable."""


class Solver(Protocol):
    """Keeps a tolerance. What it learns in one interval, it passes on as its memory."""

    def start(self) -> Any:
        """The memory at the start of a record."""

    def __call__(
        self, context: Context, state: Any, least: tf.Tensor, control: Control, memory: Any
    ) -> Solved:
        """Cross the interval. Runge-Kutta's method takes at least `least` steps."""
