"""From parameter values and a batch's intervals to the Transitions, with a chosen solver."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch, grid_of
from cdkf_tf.data.delays import delayed
from cdkf_tf.engines.linear.structure import Matrices, Structure
from cdkf_tf.kernels.linear import flow, sensitivity, transitions
from cdkf_tf.kernels.linear.transitions import Form, SolverReport, Stationary
from cdkf_tf.kernels.system import Criterion, Dynamics, Grid, Sensor, Transition
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.arrays import Array, as_choice, as_count, as_number, require_memory
from cdkf_tf.support.errors import SolverError

_TRACE = 1e-100


class Discretisation:
    """A structure with its solver. It owns the model's graphs, which call the shared kernels."""

    def __init__(
        self, structure: Structure, solver: str, rtol: float, atol: float, max_steps: int
    ) -> None:
        self.structure = structure
        self.solver = as_choice(solver, "solver", flow.SOLVERS)
        self._rtol = as_number(rtol, "rtol", positive=True)
        self._atol = as_number(atol, "atol", positive=True)
        self._max_steps = min(as_count(max_steps, "max_steps"), 2**31 - 1)
        if min(self._rtol, self._atol) < 1e-30:
            raise ValueError("rtol and atol must be at least 1e-30")
        self.tolerances = flow.Tolerances(
            np.float64(self._rtol), np.float64(self._atol), np.int32(self._max_steps)
        )
        self.diffuse = structure.diffuse.astype(float)
        """1 for each diffuse state, else 0."""
        self._graphs = Cache()

    @functools.cached_property
    def exact(self) -> "Discretisation":
        """The same structure with the exact solver."""
        return Discretisation(self.structure, "exact", self._rtol, self._atol, self._max_steps)

    def graph(
        self,
        key: Hashable,
        function: Callable[[], Callable[..., Any]],
        arguments: Callable[[], Any],
    ) -> Graph:
        """`function()`, traced if need be for `arguments()`, whose shapes `key` must fix."""
        return self._graphs.get(key, lambda: Graph(function(), arguments(), jit=False))

    def cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Keep something beside the graphs."""
        return self._graphs.get(key, make)

    def arrange(self, batch: Batch, values: Array) -> Batch:
        """The batch in the steps that the kernels take: with its inputs delayed, if they are."""
        if not self.structure.is_delayed:
            return batch
        return self.delayed(batch, self.structure.delays(values))

    def delayed(self, batch: Batch, delays: Array) -> Batch:
        """The batch with these dead times."""
        recent = batch.memo.get("delayed", lambda: Cache(2))
        return recent.get(delays.tobytes(), lambda: delayed(batch, delays))

    def admit(self, batch: Batch, per_step: int, copies: int = 1, *, outputs: int = 0) -> None:
        """Refuse data that do not fit the model, or the memory at `per_step` floats a step.

        `outputs` is the number of readings, if those are not simply the outputs.
        """
        n, r, m = self.structure.n, self.structure.r, outputs or self.structure.m
        if batch.has_limits and not outputs:
            raise ValueError("this needs exact readings, but some are below or above a limit")
        if batch.m != m:
            raise ValueError(f"y has {batch.m} rows but H has {m}: each output needs a row in both")
        if batch.r != r:
            given = f"u has {batch.r} rows" if batch.r else "u is None"
            wanted = f"C has {r} columns" if r else "the model has no input (C is None)"
            raise ValueError(f"{given} but {wanted}: each input needs a row of u and a column of C")
        inputs = (batch.order + 2 + batch.has_impulses) * r
        floats = batch.length * (per_step + 3 * (inputs + 2 * m + 4))
        floats += 4 * copies * batch.rows * n * (2 * n + inputs + 1)
        if self.structure.is_delayed:
            floats *= 1 + r
        require_memory(8 * floats, f"a problem of {batch.count} samples and {n} states")

    def form(self, batch: Batch) -> Form:
        """What the table of Transitions is compiled for."""
        stationary = self.structure.stationary
        share = "all" if stationary.all() else "some" if stationary.any() else "none"
        return Form(self.solver, batch.order, batch.has_impulses, share)

    def horizon(self, F: tf.Tensor) -> tf.Tensor:
        """How long the stationary states take to forget their start, for F or a stack."""
        stationary = self.structure.stationary
        if not stationary.any():
            return tf.constant(np.zeros(F.shape[:-2]))
        chosen = np.flatnonzero(stationary)
        block = F if stationary.all() else tf.gather(tf.gather(F, chosen, axis=-2), chosen, axis=-1)
        return transitions.forgetting_time(block)

    def discretise(
        self, dynamics: Dynamics, grid: Grid, form: Form, F: tf.Tensor | None = None
    ) -> tuple[Transition, SolverReport]:
        """Build the Transitions into the graph being traced.

        For a system that holds its own derivative, `F` is that of the system alone.
        """
        states = np.tile(self.structure.stationary, 1 if F is None else 2).astype(float)
        stationary = Stationary(self.horizon(dynamics.F if F is None else F), states[:, None])
        return transitions.discretise(dynamics, grid, self.tolerances, stationary, form)

    def system(self, values: Array, batch: Batch) -> tuple[Transition, Sensor, SolverReport]:
        """The Transitions, the sensor, and how the solver fared."""

        def system(values: tf.Tensor, grid: Grid) -> tuple[Transition, Sensor, SolverReport]:
            dynamics, sensor = self.structure.graph(values).for_kernels()
            table, status = self.discretise(dynamics, grid, self.form(batch))
            return table, sensor, status

        return self._run(system, values, batch)

    def stacks(self, values: Array, batch: Batch) -> tuple[Transition, Sensor]:
        """The first two, each stacked on its derivatives by the free parameters."""

        def stacks(values: tf.Tensor, grid: Grid) -> tuple[Transition, Sensor, SolverReport]:
            dynamics, sensor = self.structure.graph(values).for_kernels()
            table, status = self.discretise(dynamics, grid, self.form(batch))

            def derivative(i: tf.Tensor) -> tuple[Transition, Sensor, SolverReport]:
                change, sensor_change = self._derivative(values, i)
                table_change, status = sensitivity.differentiate_table(
                    dynamics,
                    change,
                    tf.reduce_max(grid.lengths),
                    lambda both: self.discretise(both, grid, self.form(batch), dynamics.F),
                )
                return table_change, sensor_change, status

            own = (table, sensor, status)
            derivatives = tf.map_fn(
                derivative,
                tf.constant(self.structure.parameters.free),
                fn_output_signature=tf.nest.map_structure(tf.TensorSpec.from_tensor, own),
                parallel_iterations=1,
            )
            return tf.nest.map_structure(lambda a, b: tf.concat([a[None], b], 0), own, derivatives)

        def derivatives(values: Array) -> tuple[tuple[Transition, Sensor], Array]:
            table, sensor, _ = self._run(stacks, values, batch)
            system = table, sensor
            sizes = [np.abs(a[1:]).sum(tuple(range(1, a.ndim))) for a in tf.nest.flatten(system)]
            return system, np.sum(sizes, 0)

        system, sizes = derivatives(values)
        beside = self.beside_zero(values, ~np.isfinite(sizes))
        if beside is not None:
            system, sizes = derivatives(beside)
        self.require_gradient(sizes, values)
        return system

    def beside_zero(self, values: Array, doubtful: np.ndarray) -> Array | None:
        """Move the `doubtful` free parameters that are exactly 0 by a trace, if there are any.

        That gives the one-sided derivative where G = sqrt(q) has none, but G Q Gᵀ has. The
        arguments may have a row for each of several points.
        """
        if not doubtful.any():
            return None
        free, upper = self.structure.parameters.free, self.structure.parameters.upper
        moved = doubtful & (values[..., free] == 0)
        if not moved.any():
            return None
        beside = values.copy()
        beside[..., free] += moved * np.where(upper[free] > 0, _TRACE, -_TRACE)
        return beside

    def _derivative(self, values: tf.Tensor, i: tf.Tensor) -> tuple[Dynamics, Sensor]:
        """The matrices' derivative by one parameter, as the gradient of a gradient."""
        zero = tf.UnconnectedGradients.ZERO
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                inner.watch(values)
                matrices = self.structure.graph(values).for_kernels()
            weights = tf.nest.map_structure(lambda a: tf.ones(a.shape, tf.float64) + 0, matrices)
            outer.watch(weights)
            gradient = inner.gradient(matrices, values, tf.nest.flatten(weights), zero)
            entry = tf.reduce_sum(gradient * tf.one_hot(i, values.shape[0], dtype=tf.float64))
        return outer.gradient(entry, weights, unconnected_gradients=zero)

    def _run(
        self, function: Callable[..., Any], values: Array, batch: Batch
    ) -> tuple[Transition, Sensor, SolverReport]:
        self.structure.evaluate(values)
        arguments = (tf.constant(values), batch.tensors.grid)
        key = (function.__name__, *batch.table_shape)
        graph = self.graph(key, lambda: function, lambda: arguments)
        table, sensor, status = graph(*tf.nest.flatten(arguments))
        self.require_finished(bool(np.all(status.finished)))
        self.require_finite(values, *(part[0] if part.ndim == 4 else part for part in table))
        return table, sensor, status

    def require_finished(self, finished: bool) -> None:
        """Raise SolverError if the ODE solver gave up."""
        if not finished:
            raise SolverError(
                f"the ODE solver {self.solver!r} ran out of steps (max_steps={self._max_steps}, "
                f"rtol={self._rtol:g}, atol={self._atol:g}): raise these, or choose another of "
                'solver="dopri5", "bdf" and "exact", which takes no steps'
            )

    def require_defined(self, steps: Batch, values: Array, result: Criterion) -> None:
        """Raise UndefinedLikelihoodError if the square-root filter met a singular B or overflow."""
        if result.singular_at >= 0:
            raise self.structure.undefined(
                "the innovation covariance B = H P Hᵀ + R is singular at "
                f"{steps.describe_step(int(result.singular_at))}: the model claims to know an "
                "output exactly there, so give v_cov, x0_cov or w_cov some variance",
                values,
            )
        self.require_finite(values, result.chi)

    def require_finite(self, values: Array, *results: Any) -> None:
        """Raise UndefinedLikelihoodError if a result overflowed."""
        if not all(np.isfinite(result).all() for result in results):
            self.structure.evaluate(values)
            raise self.structure.undefined(
                "the numbers overflow: F is too unstable, or its entries or the data too large, "
                "for intervals of this length",
                values,
            )

    def require_gradient(self, gradient: Array, values: Array) -> None:
        """Raise UndefinedLikelihoodError if a derivative by a free parameter is not finite."""
        if not np.isfinite(gradient).all():
            names = np.array(self.structure.parameters.free_names)[~np.isfinite(gradient)]
            raise self.structure.undefined(
                f"the derivative by {', '.join(names)} is not finite, as that of a square root is "
                "at zero",
                values,
            )


def exact_transitions(matrices: Matrices, lengths: Array) -> Transition:
    """The Transitions over these lengths, as stacks of arrays, for inputs that are held."""
    dynamics, _ = Matrices(*map(tf.constant, matrices)).for_kernels()
    distinct, rows = np.unique(lengths, return_inverse=True)
    grid = tf.nest.map_structure(tf.constant, grid_of(np.append(0, distinct)))
    no_steps = flow.Tolerances(np.float64(0), np.float64(0), np.int32(0))
    form = Form("exact", order=0, impulses=False, stationary="none")
    table, _ = transitions.discretise(dynamics, grid, no_steps, Stationary((), ()), form)
    return Transition(*(part.numpy()[1 + rows] for part in table))
