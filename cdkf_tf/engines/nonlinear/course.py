"""A model on one batch: lays the batch out for the kernels, and runs them."""

import copy
import functools
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines import cores
from cdkf_tf.engines.nonlinear.pieces import pieces_of
from cdkf_tf.engines.nonlinear.structure import Structure
from cdkf_tf.kernels.nonlinear.linearisation import FILTERS
from cdkf_tf.kernels.nonlinear.sweep import SOLVERS, Setup
from cdkf_tf.kernels.nonlinear.system import Control, Laws, Records, Steps
from cdkf_tf.kernels.readings.outputs import Readings
from cdkf_tf.runtime.compilation import Cache, Graph, current_device
from cdkf_tf.support import waiting
from cdkf_tf.support.arrays import Array, as_choice, as_count, as_number, require_memory

# The rows of one call. More points take more calls, so their number compiles nothing.
_LEAST_ROOM, _MORE_ROOM = 256, 16
_UNROLL_STATES, _UNROLL_LENGTH = 3, 3000
# In samples times states squared. So many take about a millisecond.
_WORTH_A_CORE = 10_000
_FINEST_RTOL, _COARSEST_RTOL = 1e-13, 0.1
_MOST_STEPS = 2**26
# Equal steps that still fail at this number have mostly met a floor, and more would not help.
_MOST_ABOVE_FLOORS = 512
# A pass may take this many times `max_steps` in all, and this many steps more for each interval.
_BUDGET_FACTOR, _BUDGET_EACH = 20, 200


class Method:
    """A structure with its filter and solver. It owns the compiled kernels."""

    def __init__(
        self, structure: Structure, solver: str, kind: str, rtol: float, max_steps: int
    ) -> None:
        self.structure = structure
        self.solver = as_choice(solver, "solver", SOLVERS)
        self.filter = as_choice(kind, "filter", tuple(FILTERS))
        self.rtol = as_number(rtol, "rtol", positive=True)
        if not _FINEST_RTOL <= self.rtol <= _COARSEST_RTOL:
            raise ValueError(
                f"rtol is {self.rtol:g}, but must lie between {_FINEST_RTOL:g} and {_COARSEST_RTOL}"
            )
        self.max_steps = min(as_count(max_steps, "max_steps"), _MOST_STEPS)
        self.kernels = Cache()
        self.readings: Readings | None = None
        """If these are set, the structure's outputs are only what they are about."""

    def cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Keep something beside the kernels."""
        return self.kernels.get(key, make)


class _Laid(NamedTuple):
    """The tensors that depend on a batch alone."""

    steps: Steps
    spans: tf.Tensor
    ones: np.ndarray


def _spans(batch: Batch, sizes: np.ndarray) -> tf.Tensor:
    """The steps of so many of each record's first samples, repeated to fill the room."""
    room = _LEAST_ROOM
    while room < len(batch.records):
        room *= _MORE_ROOM
    firsts = batch.step_of[batch.starts]
    ends = np.where(sizes, batch.step_of[batch.starts + sizes - 1] + 1, firsts)
    return tf.constant(np.resize(np.column_stack([firsts, ends]), (room, 2)), tf.int32)


def _lay_out(batch: Batch) -> _Laid:
    time, length = (
        tf.constant(np.pad(part, (0, batch.length - batch.count)))
        for part in (batch.step_times, batch.step_lengths)
    )
    return _Laid(
        Steps(time, length, batch.tensors.data.samples, ()),
        _spans(batch, batch.sizes),
        np.ones(batch.length, np.int32),
    )


def _needs_varying_steps(method: Method, laws: Laws, batch: Batch) -> bool:
    """Whether the moments' equations may be other than smooth within an interval."""
    structure = method.structure
    reads = laws.drift_switches.reads | (laws.G_switches.reads if laws.G_switches else set())
    if laws.is_delayed or reads - {"u"} or (reads and batch.order):
        return True
    # Sigma points are a root of P, so they too start at a root of zero.
    singular = method.filter == "ukf" and structure.n > 1 and structure.starts_exactly
    return method.solver == "rk4" and (singular or structure.starts_at_a_root)


class Course:
    """A Method on a batch, which it checks."""

    def __init__(self, method: Method, batch: Batch) -> None:
        self.method, self.batch, self.structure = method, batch, method.structure
        if method.readings is None and batch.m != self.structure.m:
            raise ValueError(
                f"y has {batch.m} rows but output returns {self.structure.m} values: each output "
                "needs a row of y"
            )
        self.laws = self.structure.laws(batch.r)._replace(readings=method.readings)
        self.finds_events = _needs_varying_steps(method, self.laws, batch)
        self.counts_steps = method.solver == "rk4" and not self.finds_events
        """Whether a plan fixes the steps. Otherwise the solver chooses them as it goes."""
        self.max_steps = method.max_steps
        self.sizes = batch.sizes
        """How many of each record's samples are filtered."""
        n, switches = self.structure.n, self.laws.drift_switches.count * self.finds_events
        self.admit(4 * n * (n + 1) + 3 * switches * FILTERS[method.filter].count(n))
        laid = batch.memo.get(_Laid, lambda: _lay_out(batch))
        self.steps, self.ones = laid.steps, laid.ones
        self.pieces: Any = ()
        if self.laws.is_delayed:
            r = self.laws.r
            self.pieces, rows = batch.memo.get((pieces_of, r), lambda: pieces_of(batch, r))
            self.steps = self.steps._replace(rows=rows)
        self._spans, self._room = laid.spans, laid.spans.shape[0]
        self._shapes = (batch.length, self._room, batch.r, batch.order)
        self._options = (batch.has_impulses, batch.has_errors, batch.has_limits)

    @functools.cached_property
    def above_floors(self) -> "Course | None":
        """The same in equal steps, which are far quicker, for as long as no state meets a floor."""
        method = self.method
        if not self.finds_events or (method.solver, method.filter) != ("rk4", "ekf"):
            return None
        laws = self.structure.above_floors(self.laws)
        if laws is None:
            return None
        other, laws = copy.copy(self), laws._replace(readings=method.readings)
        other.laws, other.finds_events, other.counts_steps = laws, False, True
        other.max_steps = min(self.max_steps, _MOST_ABOVE_FLOORS)
        return other

    def cut_short(self, sizes: np.ndarray) -> "Course":
        """The same on so many of each record's first samples. It runs the same compiled code."""
        other = copy.copy(self)
        other.sizes, other._spans = sizes, _spans(self.batch, sizes)
        vars(other).pop("above_floors", None)
        return other

    def under(self, plan: Any) -> "Course":
        """The course that a plan was made for."""
        return (plan.above_floors and self.above_floors) or self

    def admit(self, per_step: int) -> None:
        """Refuse work that needs more than the memory, at `per_step` floats for each step."""
        batch = self.batch
        floats = per_step + 3 * ((batch.order + 3) * batch.r + 3 * batch.m + 6)
        what = f"a problem of {batch.count} samples and {self.structure.n} states"
        require_memory(8 * batch.length * floats, what)

    def records(self, values: Array) -> Records:
        """The records with their values: one row, a table, or K×R×p for points that have room."""
        points, count = len(values) if values.ndim == 3 else 1, len(self.batch.records)
        table = np.zeros((self._room, values.shape[-1]))
        table[: points * count].reshape(points, count, values.shape[-1])[:] = values
        return Records(table, self._spans, np.array(points * count, np.int32), self.pieces)

    def by_point(self, run: Callable[..., tf.Tensor], *stacks: Array) -> Array:
        """The rows that `run` gives for as many points at a time as have room, K×records×…."""
        count = len(self.batch.records)
        points, most = len(stacks[0]), self._room // count
        if points // 2 * self.batch.count * self.structure.n**2 >= _WORTH_A_CORE:
            most = min(most, -(-points // cores.count()))

        def some(first: int) -> Array:
            parts = [stack[first : first + most] for stack in stacks]
            rows = run(*parts).numpy()[: len(parts[0]) * count]
            return rows.reshape(-1, count, *rows.shape[1:])

        return np.concatenate(cores.share(some, range(0, points, most)))

    def control(self, tolerance: float) -> Control:
        """What tells the solver to keep this tolerance, within the model's limits."""
        most = self.max_steps
        budget = _BUDGET_FACTOR * most + _BUDGET_EACH * self.batch.count
        return Control(np.array(tolerance), np.array(most, np.int32), np.array(float(budget)))

    def run(
        self, kernel: Callable[..., Any], *arguments: Any, often: bool = False, **static: Hashable
    ) -> Any:
        """Run `kernel(setup, *arguments, **static)`, compiled for batches of this shape.

        A kernel that is to run `often` is worth a longer compilation.
        """
        return self._graph(kernel, arguments, often, static)(*_leaves(arguments))

    def compiling(
        self, kernel: Callable[..., Any], *arguments: Any, often: bool = False, **static: Hashable
    ) -> AbstractContextManager[None]:
        """During the block, another core compiles what `run` needs, by running it."""
        graph, device = self._graph(kernel, arguments, often, static), current_device()
        if graph.has_run:
            return nullcontext()

        def run() -> None:
            with tf.device(device):
                graph(*_leaves(arguments))

        return waiting.meanwhile(run)

    def _graph(
        self, kernel: Callable[..., Any], arguments: Any, often: bool, static: dict[str, Hashable]
    ) -> Graph:
        method = self.method
        small = self.structure.n <= _UNROLL_STATES and method.filter == "ekf"
        unrolled = often and small and self.counts_steps and self.batch.length >= _UNROLL_LENGTH

        def trace() -> Graph:
            setup = Setup(
                self.laws,
                method.filter,
                method.solver,
                self.batch.order,
                unrolled,
                self.finds_events,
            )
            return Graph(functools.partial(kernel, setup, **static), arguments, jit=True)

        key = (kernel, self._shapes, self._options, unrolled, self.finds_events, *static.items())
        return self.method.kernels.get(key, trace)

    def values_at(self, values: Array, step: int) -> Array:
        """The values of the record that a step belongs to."""
        if values.ndim == 1:
            return values
        firsts = self.batch.step_of[self.batch.starts]
        return values[np.searchsorted(firsts, step, side="right") - 1]


def _leaves(nested: tuple[Any, ...]) -> list[Any]:
    """`tf.nest.flatten` for tuples alone, which takes a tenth of the time."""
    leaves = []
    for part in nested:
        leaves += _leaves(part) if isinstance(part, tuple) else [part]
    return leaves
