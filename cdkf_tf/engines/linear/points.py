"""Many problems in few calls of one kernel. A problem is a row of values on its records.

The kernel vouches for most. What it leaves goes through `point`, one at a time.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data import stacks
from cdkf_tf.data.batch import Batch
from cdkf_tf.data.delays import Delayed
from cdkf_tf.engines import cores
from cdkf_tf.engines.linear import anchors, diffuse, point
from cdkf_tf.engines.linear.anchors import Anchors
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.structure import Structure
from cdkf_tf.kernels.linear import points as kernel
from cdkf_tf.kernels.linear.criterion import SHORT
from cdkf_tf.kernels.linear.points import HEADER, ROOM, Recipe, Standing, pack
from cdkf_tf.kernels.linear.transitions import Form
from cdkf_tf.kernels.system import Criterion, Data, Grid
from cdkf_tf.runtime.compilation import BLOCK, Cache
from cdkf_tf.support.arrays import Array, covariance_fault

# Larger models spend too little of their time on calls to repay compiling the whole in one.
_MOST_STATES = 8
# Stacks give each record the room of the longest. This many steps take a few hundred megabytes.
_MOST_STACKED_STEPS = 2**22
# Another core takes a share only of this much `work`. That takes about half a millisecond, as
# waking a thread and calling a graph does.
_WORTH_A_CORE = 50_000
_ZERO = tf.UnconnectedGradients.ZERO


class AtPoints(NamedTuple):
    """Arrays with a row for each problem."""

    standing: np.ndarray
    fields: Array
    """Those of a Criterion. The loss includes the stiffness."""
    gradient: Array

    @classmethod
    def blank(cls, count: int, free: int) -> "AtPoints":
        """For problems that are all still to be tried."""
        fields = np.zeros((count, len(Criterion._fields)))
        return cls(np.full(count, Standing.UNTRIED), fields, np.zeros((count, free)))

    def put(self, where: Any, other: "AtPoints") -> None:
        """Take some rows from `other`."""
        for whole, part in zip(self, other, strict=True):
            whole[where] = part


def evaluate(
    discretisation: Discretisation,
    batch: Batch,
    values: Array,
    records: np.ndarray | None,
    gradient: bool,
    chosen: tuple[Anchors, ...],
) -> AtPoints:
    """Each row of `values` on its entry of `records`, which must be in order, or else on them all.

    `chosen` holds a diffuse start's anchors: for each record, or for them all.
    """
    structure = discretisation.structure
    found = _arranged(discretisation, batch, values, records, gradient, chosen)
    if gradient and not structure.traits.is_smooth:
        # TensorFlow gives sqrt(th)² the gradient 0 at th = 0. Just beside zero it is right.
        hidden = (found.gradient == 0) & (found.standing == Standing.DEFINED)[:, None]
        beside = discretisation.beside_zero(values, hidden)
        if beside is not None:
            moved = (beside != values)[:, structure.parameters.free]
            again = np.flatnonzero(moved.any(1))
            own = None if records is None else records[again]
            there = _arranged(discretisation, batch, beside[again], own, True, chosen).gradient
            found.gradient[moved] = there[moved[again]]
    if gradient and not np.isfinite(found.gradient).all():
        lost = ~np.isfinite(found.gradient).all(1) & (found.standing == Standing.DEFINED)
        found.standing[lost] = Standing.UNDEFINED
    return found


def single(
    discretisation: Discretisation, batch: Batch, values: Array, gradient: bool
) -> tuple[Criterion, Array] | None:
    """One row on all the records, with the Criterion as floats, or None if `evaluate` must tell.

    This is the commonest call, and arrays of one standing would cost it more than its filter does.
    """
    structure = discretisation.structure
    if structure.is_delayed or structure.is_diffuse:
        return None
    layout = _layout_of(structure, batch, None, ())
    if layout is None or not (structure.traits.is_smooth or values.all()):
        return None
    table = np.array([[*values.tolist(), gradient, 0.0]])
    function = functools.partial(_function, discretisation, batch, layout.path)
    results = _call(discretisation, layout.key, function, table, *layout.stacks[0])
    end = HEADER + structure.parameters.free.size
    numbers = results[0, :end].tolist()
    if numbers[0] or not math.isfinite(sum(numbers)) or improper(structure, results[:, end:]):
        return None
    return Criterion(*numbers[1:HEADER]), results[:, HEADER:end]


def _arranged(
    discretisation: Discretisation,
    batch: Batch,
    values: Array,
    records: np.ndarray | None,
    gradient: bool,
    chosen: tuple[Anchors, ...],
) -> AtPoints:
    """Evaluate together the problems whose inputs arrive at the same times."""
    structure = discretisation.structure
    if not structure.is_delayed:
        return _on_steps(discretisation, batch, values, records, gradient, chosen)
    found = AtPoints.blank(len(values), structure.parameters.free.size)
    for delays, rows in _by_delay(discretisation, values):
        run = functools.partial(_on_steps, discretisation, gradient=gradient)
        if not (np.isfinite(delays) & (delays >= 0)).all():
            found.standing[rows] = Standing.UNDEFINED
        elif records is None:
            steps = discretisation.delayed(batch, delays)
            found.put(rows, run(steps, values[rows], None, chosen=chosen))
        elif 2 * np.unique(records[rows]).size > len(batch.records):
            recent = batch.memo.get("divided", lambda: Cache(2))
            steps = recent.get(delays.tobytes(), functools.partial(Delayed, batch, delays))
            found.put(rows, run(steps, values[rows], records[rows], chosen=chosen))
        else:  # These delays are a few records' own.
            for record in np.unique(records[rows]):
                own = rows[records[rows] == record]
                steps = discretisation.delayed(batch.parts[record], delays)
                found.put(own, run(steps, values[own], None, chosen=chosen[record : record + 1]))
    return found


def _by_delay(discretisation: Discretisation, values: Array) -> Iterator[tuple[Array, np.ndarray]]:
    """Each set of dead times, and the rows of `values` that have it."""
    structure = discretisation.structure
    if not structure.delay_varies:
        yield structure.declared.delay[:, 0], np.arange(len(values))
        return

    def delays(table: tf.Tensor) -> tf.Tensor:
        return _each_row(lambda row: structure.graph(row).delay[:, 0], table)

    parts = [
        _call(discretisation, ("delays",), lambda: delays, values[first : first + ROOM], ())
        for first in range(0, len(values), ROOM)
    ]
    groups: dict[bytes, list[int]] = {}
    for i, row in enumerate(np.concatenate(parts)):
        groups.setdefault(row.tobytes(), []).append(i)
    for key, rows in groups.items():
        yield np.frombuffer(key), np.array(rows)


def _on_steps(
    discretisation: Discretisation,
    steps: Batch,
    values: Array,
    records: np.ndarray | None,
    gradient: bool,
    chosen: tuple[Anchors, ...],
) -> AtPoints:
    structure, count = discretisation.structure, len(values)
    layout = _layout_of(structure, steps, records, chosen)
    if layout is None:
        return AtPoints.blank(count, structure.parameters.free.size)
    function = functools.partial(_function, discretisation, steps, layout.path)
    table = np.empty((count, values.shape[1] + 2))
    table[:, :-2], table[:, -2] = values, gradient
    table[:, -1] = 0 if records is None else records % ROOM
    ends = [count] if records is None else np.searchsorted(records, layout.ends).tolist()
    shares = min(max(count * layout.work // _WORTH_A_CORE, 1), cores.count())
    size = min(max(-(-count // shares), 1), ROOM) if structure.traits.vectorises else 1
    calls = [
        (table[first : min(first + size, end)], *stack)
        for begin, end, stack in zip([0, *ends], ends, layout.stacks, strict=False)
        for first in range(begin, end, size)
    ]
    parts = cores.share(lambda call: _call(discretisation, layout.key, function, *call), calls)
    expected = layout.expected[:, 0 if records is None else records] if chosen else None
    return _judged(structure, parts[0] if len(parts) == 1 else np.concatenate(parts), expected)


class _Layout(NamedTuple):
    """How a batch goes into the kernel."""

    key: tuple[Any, ...]
    """Fixes the shapes of the graph."""
    path: str
    work: int
    """One problem's steps, times the square of its states and outputs together."""
    stacks: list[tuple[Any, list[tf.Tensor]]]
    """The Grid, the Data and the anchors' marks, nested and flat."""
    ends: np.ndarray
    """The record before which each stack ends."""
    expected: Array
    """The anchors' `rank` and `weakest`, as two rows."""


def _layout_of(
    structure: Structure, steps: Batch, records: np.ndarray | None, chosen: tuple[Anchors, ...]
) -> _Layout | None:
    """None if the model is so large, or the records so long, that a call's cost does not matter."""
    if structure.n > _MOST_STATES:
        return None
    key = ("layout", structure.n, records is None, id(chosen) if chosen else None)
    # The entry holds `chosen`, so no other object can take over its id.
    return steps.memo.get(key, lambda: (_layout(structure, steps, records, chosen), chosen))[0]


def _layout(
    structure: Structure, steps: Batch, records: np.ndarray | None, chosen: tuple[Anchors, ...]
) -> _Layout | None:
    marks = np.zeros(steps.length)
    if chosen:
        marks[steps.step_of[np.concatenate([one.chosen for one in chosen])]] = 1
    if records is None:
        if steps.length > BLOCK or (chosen and anchors.hand_over(chosen[0], steps)):
            return None
        path = point.quick_paths(steps, structure.n, structure.m, is_diffuse=False)[0]
        tensors, marked = [steps.tensors], [tf.constant(marks)]
    else:
        length = stacks.stack_length(steps)
        if length > SHORT or length * len(steps.records) > _MOST_STACKED_STEPS:
            return None
        path, tensors = "plain", stacks.stacked(steps)
        marked = stacks.split(stacks.by_record(steps, marks))
    nested = [(*one, mark if chosen else ()) for one, mark in zip(tensors, marked, strict=True)]
    shapes = tuple(tuple(part.shape) for part in tf.nest.flatten(nested[0]))
    each = steps.count // (1 if records is None else len(steps.records))
    return _Layout(
        ("points", path, steps.order, steps.has_impulses, *shapes),
        path,
        each * (structure.n + structure.m) ** 2,
        [(one, tf.nest.flatten(one)) for one in nested],
        ROOM * np.arange(1, len(nested) + 1),
        np.array([[one.rank, one.weakest] for one in chosen]).T,
    )


def _call(
    discretisation: Discretisation,
    key: tuple[Any, ...],
    function: Callable[[], Callable[..., tf.Tensor]],
    table: Array,
    nested: Any,
    flat: Any = (),
) -> Array:
    """Run a graph on up to ROOM rows. Unused rows end in -1. One row has a quicker graph.

    A row that a callable refuses, as an inverse does a singular matrix, gives UNDEFINED throughout.
    """
    padded = table
    if 1 < len(table) < ROOM:
        padded = np.concatenate([table, table[:1].repeat(ROOM - len(table), 0)])
        padded[len(table) :, -1] = -1
    graph = discretisation.graph((len(padded), key), function, lambda: (padded, *nested))
    try:
        return graph(padded, *flat).numpy()[: len(table)]
    except tf.errors.InvalidArgumentError:
        if len(table) == 1:
            return np.full(graph.outputs.shape, float(Standing.UNDEFINED))
    halves = np.array_split(table, 2)
    return np.concatenate([_call(discretisation, key, function, h, nested, flat) for h in halves])


def _each_row(function: Callable[[tf.Tensor], Any], table: tf.Tensor) -> Any:
    if table.shape[0] > 1:
        return tf.vectorized_map(function, table, warn=False)
    return tf.nest.map_structure(
        lambda part: tf.expand_dims(part, 0), function(tf.reshape(table, [-1]))
    )


def _function(discretisation: Discretisation, steps: Batch, path: str) -> Callable[..., tf.Tensor]:
    return functools.partial(_graph, discretisation, discretisation.form(steps), path)


def _graph(
    discretisation: Discretisation,
    form: Form,
    path: str,
    table: tf.Tensor,
    grid: Grid,
    data: Data,
    marks: Any,
) -> tf.Tensor:
    """A row of `table` holds the parameters, 1 if the gradient is wanted or 0, and the record.

    A row of the result holds the kernel's HEADER, the gradient, and the covariances that vary.
    """
    structure, rows = discretisation.structure, table.shape[0]
    values, orders = tf.split(table, [table.shape[1] - 2, 2], 1)
    shapes: list[tuple[int, ...]] = []

    def matrices(values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        given = structure.graph(values)
        dynamics, sensor = given.for_kernels()
        shapes[:] = [tuple(part.shape) for part in (*dynamics, *sensor)]
        covariances = [getattr(given, name) for name in structure.varying_covariances]
        return pack((dynamics, sensor)), dynamics.F, [pack(covariances)] if covariances else []

    with tf.GradientTape() as tape:
        tape.watch(values)
        vectors, F, covariances = _each_row(matrices, values)
    problems = tf.concat([vectors, tf.reshape(discretisation.horizon(F), [-1, 1]), orders], 1)
    problems = tf.pad(problems, [[0, ROOM - rows], [0, 0]], constant_values=-1)
    settings = np.hstack([*discretisation.tolerances, structure.stationary, structure.diffuse])
    recipe = Recipe(tuple(shapes), form, path)
    results = kernel.evaluate(problems, settings, grid, data, marks, recipe=recipe)
    header, by_vectors = tf.split(results[:rows], [HEADER, -1], 1)
    gradient = tape.gradient(vectors, values, by_vectors, _ZERO)
    return tf.concat(
        [header, tf.gather(gradient, structure.parameters.free, axis=1), *covariances], 1
    )


def _judged(structure: Structure, results: Array, expected: Array | None) -> AtPoints:
    end = HEADER + structure.parameters.free.size
    standing, fields = results[:, 0].astype(int), results[:, 1:HEADER]
    if expected is not None:
        frail = ~diffuse.is_sound(Criterion(*fields.T), *expected)
        standing[frail & (standing == Standing.DEFINED)] = Standing.ILL_CONDITIONED
    for row in improper(structure, results[:, end:]):
        standing[row] = Standing.UNDEFINED
    return AtPoints(standing, fields, results[:, HEADER:end])


def improper(structure: Structure, packed: Array) -> list[int]:
    """The rows in which one of the varying covariances, packed side by side, is none."""
    if not packed.size:
        return []
    variances = packed.take(structure.packed_variances, 1)
    if np.count_nonzero(packed) == np.count_nonzero(variances > 0):
        return []
    doubtful = np.count_nonzero(packed, 1) != np.count_nonzero(variances > 0, 1)
    sizes = [len(getattr(structure.declared, name)) for name in structure.varying_covariances]

    def is_faulty(row: Array) -> bool:
        parts = zip(np.split(row, np.cumsum(np.square(sizes))), sizes, strict=False)
        finite = np.isfinite(row).all()
        return not finite or any(covariance_fault(part.reshape(k, k)) for part, k in parts)

    return [i for i in np.flatnonzero(doubtful).tolist() if is_faulty(packed[i])]
