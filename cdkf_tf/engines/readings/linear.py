"""Linear dynamics under readings of any kind. The transitions stay exact."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.data import stacks
from cdkf_tf.data.batch import Batch
from cdkf_tf.engines import cores
from cdkf_tf.engines.linear import ahead, remarks
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.points import improper
from cdkf_tf.engines.protocol import Evaluation, Likelihood, Remark, Status, Total
from cdkf_tf.engines.readings import samples
from cdkf_tf.engines.readings.trail import Beliefs, Trail
from cdkf_tf.kernels.linear.points import ROOM, pack
from cdkf_tf.kernels.readings import linear as kernel
from cdkf_tf.kernels.readings.outputs import IMPOSSIBLE, Readings
from cdkf_tf.kernels.readings.update import Estimate
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.arrays import Array, roots
from cdkf_tf.support.errors import UndefinedLikelihoodError

_each = tf.nest.map_structure
# So many samples take about as long as waking a thread and calling a graph.
_WORTH_A_CORE = 1000
# Stacks give each record the room of the longest. This many steps take a few hundred megabytes.
_MOST_STACKED_STEPS = 2**22


class LinearMotion:
    """See `Motion`. The structure's outputs are the signals, and then `inputs` of the inputs."""

    def __init__(self, discretisation: Discretisation, readings: Readings, inputs: int) -> None:
        self.discretisation, self.readings = discretisation, readings
        self.structure = structure = discretisation.structure
        self.signals = structure.m - inputs
        masks = structure.stationary.astype(float), discretisation.diffuse
        self.setup = kernel.Setup(readings, inputs, *masks)
        self.kernels = Cache()

    def admit(self, batch: Batch, values: Array, per_step: int = 0) -> None:
        """Refuse data that do not fit the model, or the memory."""
        n = self.structure.n
        self.discretisation.admit(batch, 3 * n * (n + 1) + per_step, outputs=batch.m)
        samples.require_readings(self.readings, self.signals, batch, values)

    def likelihood(self, batch: Batch) -> "MatchedLikelihood":
        return MatchedLikelihood(self, batch)

    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        likelihood, table = self.likelihood(batch), np.atleast_2d(values)
        found = likelihood(table[None], None, gradient=gradient)
        if found.status.any():
            raise likelihood.error(table, None)
        slopes = found.gradient[0]
        return Total(float(found.chi.sum()), slopes if values.ndim == 2 else slopes[0])

    def trail(self, batch: Batch, values: Array) -> Trail:
        n, q, m = self.structure.n, self.signals, batch.m
        self.admit(batch, values, 3 * (8 * n * n + m * q * (q + 1)))
        steps = self.discretisation.arrange(batch, values)
        table, sensor, _ = self.discretisation.system(values, steps)
        marks = samples.marks_of(steps)
        arguments = (table, sensor, tf.constant(values)), steps.tensors.data, marks
        run = functools.partial(kernel.run, self.setup, keep=True)
        graph = self.kernels.get(
            ("trail", *_shapes(arguments)), lambda: Graph(run, arguments, jit=True)
        )
        found = graph(*tf.nest.flatten(arguments)).emit
        prior, updated, u = _each(lambda part: part.numpy()[: steps.count], found)
        self._require_chances(steps, values, updated.chi)
        Phi, Q = (part.numpy()[steps.index] for part in (table.Phi, table.Q))
        Phi[1:] *= kept(self.readings, n, marks.is_row.numpy()[: steps.count - 1]).mT
        (H, D, R), filtered = (part.numpy() for part in sensor), beliefs_of(updated.state)
        prior = beliefs_of(prior)

        def signals(state: Beliefs) -> Beliefs:
            mean = H[:q] @ state.x + D[:q] @ steps.samples.u[steps.step_of]
            cov = H[:q] @ state.P @ H[:q].T + R[:q, :q]
            return Beliefs(mean, cov, H[:q] @ state.U, np.abs(H[:q]) @ np.abs(state.whole))

        def further(horizon: int) -> Beliefs:
            drive = prior.x - Phi @ np.roll(filtered.x, 1, 0)
            origin = np.maximum(np.arange(batch.t.size) - min(horizon, batch.t.size) + 1, 0)
            first = np.append(0, steps.step_of)[origin]
            move = ahead.between(ahead.Moves(Phi, drive, Q), first, steps.step_of)
            x, P, U, whole = (
                np.concatenate([a[:1], b[steps.step_of]])[origin]
                for a, b in zip(prior, filtered, strict=True)
            )
            P = move.Phi @ P @ move.Phi.mT + move.Q
            return Beliefs(move.Phi @ x + move.drive, P, move.Phi @ U, move.Phi @ whole)

        chances = updated.log_chances[:, :, 0]
        return Trail(steps, Phi, Q, prior, filtered, updated.before, chances, u, signals, further)

    def _require_chances(self, steps: Batch, values: Array, terms: Array) -> None:
        for step in np.flatnonzero(~np.isfinite(terms))[:1]:
            cause = IMPOSSIBLE.format(steps.describe_step(int(step)))
            if self.structure.is_diffuse:
                cause += (
                    ". Or it follows two diffuse states in different ways, and so cannot fix "
                    "either: give one of them a normal start"
                )
            raise self.structure.undefined(cause, values)

    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        growth = remarks.growth(self.structure.evaluate(np.atleast_2d(values)[0]), batch)
        return [Remark(self.structure.reword(growth), True)] if growth else []

    def moves(self, batch: Batch, values: Array) -> tuple[Batch, Array, Array, Array, Any]:
        """The steps, with each one's Φ, drive and root of Q, and the Sensor, as arrays."""
        self.discretisation.admit(batch, 3 * self.structure.n**2, outputs=batch.m)
        steps = self.discretisation.arrange(batch, values)
        table, sensor, _ = self.discretisation.system(values, steps)
        (Phi, Gamma, Q), sensor = _each(lambda part: part.numpy(), (table, sensor))
        Phi, is_row = Phi[steps.index], samples.marks_of(steps).is_row.numpy()
        Phi[1:] *= kept(self.readings, self.structure.n, is_row[: steps.count - 1]).mT
        drive = Gamma[steps.index] @ steps.samples.v[: steps.count]
        return steps, Phi, drive, roots(Q)[steps.index], sensor

    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        steps, Phi, drive, root, (H, D, R) = self.moves(batch, values)
        x = drive + root @ random.standard_normal(drive.shape)
        with np.errstate(all="ignore"):
            for k in range(1, len(x)):
                x[k] += Phi[k] @ x[k - 1]
        self.discretisation.require_finite(values, x)
        x = x[steps.step_of]
        outputs = H @ x + D @ steps.samples.u[steps.step_of]
        outputs += roots(R[None]) @ random.standard_normal(outputs.shape)
        return x[:, :, 0].T, outputs[:, : self.signals, 0].T, outputs[:, self.signals :, 0].T

    def at_points(
        self, steps: Batch, values: Array, records: np.ndarray | None, gradient: bool
    ) -> Array:
        """chi and its gradient for each row of values, on its entry of `records` or on them all."""
        table = np.zeros((len(values), values.shape[1] + 2))
        table[:, :-2], table[:, -2] = values, gradient
        if records is None:
            laid, groups = [(*steps.tensors, samples.marks_of(steps))], np.zeros(len(values), int)
        else:
            laid = steps.memo.get(_stacked, lambda: _stacked(steps))
            groups, table[:, -1] = np.divmod(records, ROOM)
        work = steps.count // (1 if records is None else len(steps.records))
        size = min(max(-(-len(values) // cores.count()), _WORTH_A_CORE // work, 1), ROOM)
        size = size if self.structure.traits.vectorises else 1
        calls = [
            (own[first : first + size], laid[group])
            for group in range(len(laid))
            for own in [np.flatnonzero(groups == group)]
            for first in range(0, own.size, size)
        ]
        results = np.empty((len(values), 1 + self.structure.parameters.free.size))
        parts = cores.share(lambda call: self._call(steps, table[call[0]], call[1]), calls)
        for (rows, _), part in zip(calls, parts, strict=True):
            part[improper(self.structure, part[:, results.shape[1] :]), 0] = np.nan
            results[rows] = part[:, : results.shape[1]]
        return results

    def _call(self, steps: Batch, table: Array, laid: Any) -> Array:
        padded = table
        if len(table) > 1:
            padded = np.concatenate([table, table[:1].repeat(ROOM - len(table), 0)])
            padded[len(table) :, -1] = -1
        flat = [part for one in laid for part in tf.nest.flatten(one)]
        key = steps.order, steps.has_impulses, *(tuple(part.shape) for part in flat)
        graph = self.kernels.get((len(padded), key), lambda: self._trace(steps, key, padded, laid))
        try:
            return graph(padded, *flat).numpy()[: len(table)].copy()
        except tf.errors.InvalidArgumentError:  # A callable refused some row.
            if len(table) == 1:
                return np.full(graph.outputs.shape, np.nan)
        return np.concatenate([self._call(steps, half, laid) for half in np.array_split(table, 2)])

    def _trace(self, steps: Batch, key: Any, example: Array, laid: Any) -> Graph:
        structure, discretisation = self.structure, self.discretisation
        values = tf.constant(structure.parameters.values)
        shapes = _shapes((_each(tf.constant, structure.declared).for_kernels(), values))
        width = sum(int(np.prod(shape)) for shape in shapes) + 3
        tolerances = _each(tf.constant, discretisation.tolerances)
        function = functools.partial(
            kernel.evaluate, self.setup, discretisation.form(steps), shapes
        )
        specs = np.zeros((ROOM, width)), tolerances, laid
        inner = self.kernels.get(key, lambda: Graph(function, specs, jit=True))

        def matrices(values: tf.Tensor) -> Any:
            given = structure.graph(values)
            covariances = [getattr(given, name) for name in structure.varying_covariances]
            parts = given.for_kernels()
            return pack((parts, values)), given.F, [pack(covariances)] if covariances else []

        def outer(table: tf.Tensor, laid: Any) -> tf.Tensor:
            rows = table.shape[0]
            values, orders = tf.split(table, [table.shape[1] - 2, 2], 1)
            with tf.GradientTape() as tape:
                tape.watch(values)
                if rows > 1:
                    vectors, F, covariances = tf.vectorized_map(matrices, values, warn=False)
                else:
                    vectors, F, covariances = _each(lambda a: a[None], matrices(values[0]))
            horizon = tf.reshape(discretisation.horizon(F), [-1, 1])
            problems = tf.concat([vectors, horizon, orders], 1)
            problems = tf.pad(problems, [[0, ROOM - rows], [0, 0]], constant_values=-1)
            own = _each(tf.constant, discretisation.tolerances)
            results = inner(*tf.nest.flatten((problems, own, laid)))[:rows]
            slopes = tape.gradient(vectors, values, results[:, 1:], tf.UnconnectedGradients.ZERO)
            slopes = tf.gather(slopes, structure.parameters.free, axis=1)
            return tf.concat([results[:, :1], slopes, *covariances], 1)

        return Graph(outer, (example, laid), jit=False)


class MatchedLikelihood(Likelihood):
    """See `Likelihood`. The nodes follow each reading by themselves, so no plan is coarse.

    The plan is how many readings count.
    """

    is_exact = True

    def __init__(self, motion: LinearMotion, batch: Batch) -> None:
        self._motion, self._batch = motion, batch

    def __call__(
        self, values: Array, plan: Any, *, gradient: bool, strict: bool = False
    ) -> Evaluation:
        motion, (count, rows, _) = self._motion, values.shape
        if count:
            motion.admit(self._batch, values[0])
        flat = values.reshape(count * rows, values.shape[2])
        records = None if rows == 1 else np.tile(np.arange(rows), count)
        found = self._arranged(flat, records, gradient)
        if gradient and not flat.all():
            # TensorFlow gives sqrt(th)² the gradient 0 at th = 0. Just beside zero it is right.
            doubtful = (found[:, 1:] == 0) | ~np.isfinite(found[:, 1:])
            beside = motion.discretisation.beside_zero(flat, doubtful)
            if beside is not None and not motion.structure.traits.is_smooth:
                moved = (beside != flat)[:, motion.structure.parameters.free]
                found[:, 1:][moved] = self._arranged(beside, records, True)[:, 1:][moved]
        if not gradient:
            found[:, 1:] = 0
        found = found.reshape(count, rows, found.shape[1])
        status = np.where(np.isfinite(found).all(-1), Status.DEFINED, Status.UNDEFINED)
        return Evaluation(found[..., 0], found[..., 1:], status)

    def _arranged(self, values: Array, records: np.ndarray | None, gradient: bool) -> Array:
        """Evaluate together the problems whose steps are the same."""
        motion, batch = self._motion, self._batch
        structure, discretisation = motion.structure, motion.discretisation
        if not structure.is_delayed and (
            records is None or stacks.stack_length(batch) * batch.sizes.size <= _MOST_STACKED_STEPS
        ):
            return motion.at_points(batch, values, records, gradient)
        found = np.full((len(values), 1 + structure.parameters.free.size), np.nan)
        for i, row in enumerate(values):
            try:
                part = batch if records is None else batch.parts[records[i]]
                steps = discretisation.arrange(part, row)
            except UndefinedLikelihoodError:
                continue
            found[i] = motion.at_points(steps, row[None], None, gradient)[0]
        return found

    def _trails(self, values: Array) -> list[Trail]:
        parts = [self._batch] if len(values) == 1 else self._batch.parts
        return list(map(self._motion.trail, parts, values))

    def plan(self, values: Array, current: int | None = None) -> int:
        if current is not None:
            return current
        self._motion.admit(self._batch, values)
        if not self._motion.structure.is_diffuse:
            return self._batch.readings
        return sum(int(np.isfinite(one.log_chances).sum()) for one in self._trails(values))

    def error(self, values: Array, plan: Any) -> UndefinedLikelihoodError:
        try:
            self._trails(values)
            found = self(values[None], plan, gradient=True).gradient[0]
            for slopes, row in zip(found, values, strict=True):
                self._motion.discretisation.require_gradient(slopes, row)
        except UndefinedLikelihoodError as error:
            return error
        return self._motion.structure.undefined("ln L is not finite", values[0])

    def verify(self, values: Array, plan: Any) -> None:
        if self(values[None], plan, gradient=False).status.any():
            raise self.error(values, plan)

    def observations(self, plan: int) -> int:
        return plan


def kept(readings: Readings, n: int, is_row: Array) -> Array:
    """For each step a column, with 0 for the states that start again after it, and else 1."""
    return 1 - is_row[:, None, None] * (np.arange(n)[:, None] >= n - readings.totals)


def beliefs_of(state: Estimate) -> Beliefs:
    """From a stack of a kernel's states, as arrays."""
    if not isinstance(state.U, np.ndarray):
        return Beliefs.proper(state.x, state.P)
    left = (state.unknown.left > 0)[:, None, None]
    return Beliefs(state.x, state.P, state.U * left, state.unknown.whole * left)


def _shapes(tensors: Any) -> list[tuple[int, ...]]:
    return [tuple(part.shape) for part in tf.nest.flatten(tensors)]


def _stacked(batch: Batch) -> list[Any]:
    marks = samples.marks_of(batch)
    parts = [stacks.split(stacks.by_record(batch, one.numpy())) for one in tf.nest.flatten(marks)]
    return [
        (*tensors, tf.nest.pack_sequence_as(marks, own))
        for tensors, own in zip(stacks.stacked(batch), zip(*parts, strict=True), strict=True)
    ]
