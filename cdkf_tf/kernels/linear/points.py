"""Many problems in one call: for each the solver, the table and the filter, and the gradient.

A problem is one point's matrices on one record. How many there are is not compiled in. The filter
takes a few problems on the same record at a time, in `lanes`. The solver takes each on its own, so
that none sets another's steps.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linear import flat_prior, transitions
from cdkf_tf.kernels.linear.criterion import System, criterion
from cdkf_tf.kernels.linear.flow import Tolerances
from cdkf_tf.kernels.linear.transitions import Form, Stationary, Status
from cdkf_tf.kernels.scan import Step, read, scan, write
from cdkf_tf.kernels.system import Criterion, Data, Dynamics, Grid, Sensor
from cdkf_tf.runtime.compilation import compiled, pullback

ROOM = 64
"""The most problems in one call, and the most records in a stack."""
HEADER = 1 + len(Status._fields) + len(Criterion._fields)
"""A result begins with 1 if the matrices and the Transitions are finite, and then those two."""

_each = tf.nest.map_structure


class Method(NamedTuple):
    """The Python values that the kernel is compiled for."""

    shapes: tuple[tuple[int, ...], ...]
    """Of the Dynamics' matrices, and then of the Sensor's."""
    form: Form
    path: str
    """The filter, unless the start is diffuse."""
    lanes: int


def pack(parts: Any) -> tf.Tensor:
    """Nested tensors as one vector. Each argument and result adds to the cost of a call."""
    flat = tf.nest.flatten(parts)
    return tf.concat([tf.reshape(tf.cast(part, tf.float64), [-1]) for part in flat], 0)


def _unpack(vectors: tf.Tensor, method: Method) -> tuple[Dynamics, Sensor]:
    """The matrices from a packed vector, or stacks of them from its rows."""
    sizes = [int(np.prod(shape)) for shape in method.shapes]
    parts = [
        tf.reshape(part, [*vectors.shape[:-1], *shape])
        for part, shape in zip(tf.split(vectors, sizes, -1), method.shapes, strict=True)
    ]
    return Dynamics(*parts[: len(Dynamics._fields)]), Sensor(*parts[len(Dynamics._fields) :])


@compiled
def evaluate(
    problems: tf.Tensor, settings: tf.Tensor, grid: Grid, data: Data, chosen: Any, *, method: Method
) -> tf.Tensor:
    """A row for each problem: the HEADER, and the gradient by the Dynamics and the Sensor.

    A row of `problems` holds the packed Dynamics and Sensor, the Stationary's horizon, 1 if the
    gradient is wanted or 0, and its record. That is -1 in the rows at the end that are not used.
    `settings` holds the Tolerances, then 1 or 0 for each stationary state and each diffuse one.
    `chosen` marks the anchors of a diffuse start, or is (). It may be a stack by record, with the
    Grid and the Data.
    """
    n, lanes = method.shapes[0][0], np.arange(method.lanes, dtype=np.int32)
    tolerances = Tolerances(settings[0], settings[1], tf.cast(settings[2], tf.int32))
    states, diffuse = settings[3 : 3 + n, None], settings[3 + n :]
    records = tf.pad(tf.cast(problems[:, -1], tf.int32), [[0, method.lanes]], constant_values=-1)
    wanted = problems[0, -2]

    def block(first: tf.Tensor, results: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        record = read(records, first)
        count = tf.reduce_sum(tf.cast(tf.gather(records, first + lanes) == record, tf.int32))
        own_grid, *own = _of_record((grid, data, chosen), record, data.count.shape.rank > 0)
        filled = tf.minimum(lanes, count - 1)  # Lanes to spare repeat the last problem.
        rows = tf.gather(problems, first + filled)
        (dynamics, sensor), horizons = _unpack(rows[:, :-3], method), rows[:, -3]

        def discretise(state: Any, _: Any, __: Any, item: tuple[Dynamics, tf.Tensor]) -> Step:
            one, stationary = item[0], Stationary(item[1], states)
            flows, status = transitions.solve(one.F, own_grid, tolerances, stationary, method.form)
            table = transitions.tabulate(one, flows, own_grid, stationary, method.form)
            return Step(state, emit=(flows, status, table))

        flows, statuses, tables = scan(discretise, (), count, data=(dynamics, horizons)).emit
        result, by_system = _filter((tables, sensor), filled, wanted, *own, diffuse, method)
        # A table with no rows in use has no gradient, and costs nothing.
        backwards = own_grid._replace(used=own_grid.used * tf.cast(wanted, tf.int32))

        def finish(lane: tf.Tensor, results: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            solved, stationary = read(flows, lane), Stationary(read(horizons, lane), states)
            by_table, by_sensor = read(by_system, lane)
            by_dynamics = pullback(
                lambda one: transitions.tabulate(one, solved, backwards, stationary, method.form),
                read(dynamics, lane),
                by_table,
            )
            numbers = tf.nest.flatten(read((rows, tables), lane))
            finite = tf.math.is_finite(tf.add_n([tf.reduce_sum(part) for part in numbers]))
            row = pack((finite, read((statuses, result), lane), by_dynamics, by_sensor))
            return lane + 1, write(results, first + lane, row)

        return first + count, tf.while_loop(lambda lane, _: lane < count, finish, (0, results))[1]

    blank = tf.zeros((ROOM, HEADER + problems.shape[1] - 3), tf.float64)
    return tf.while_loop(lambda first, _: read(records, first) >= 0, block, (0, blank))[1]


def _of_record(tensors: Any, record: tf.Tensor, is_stack: bool) -> Any:
    return read(tensors, record) if is_stack else tensors


def _filter(
    systems: System,
    filled: tf.Tensor,
    wanted: tf.Tensor,
    data: Data,
    chosen: Any,
    diffuse: tf.Tensor,
    method: Method,
) -> tuple[Criterion, System]:
    """Filter a stack of systems, and stack the results."""
    if method.lanes == 1:
        system = _each(lambda stack: stack[0], systems)
        if tf.is_tensor(chosen):
            found = flat_prior.in_one_kernel(system, wanted, data, chosen, diffuse)
        else:
            found = criterion(system, wanted, data, path=method.path)
        return _each(lambda part: part[None], found)
    system = _each(lambda stack: _rolled(tf.gather(stack, filled), -1), systems)
    data = data._replace(samples=_each(lambda part: part[..., None], data.samples))
    result, gradient = criterion(system, wanted, data, path=method.path)
    return (
        _each(lambda field: tf.broadcast_to(field, [method.lanes]), result),
        _each(lambda part: _rolled(part, 1), gradient),
    )


def _rolled(tensor: tf.Tensor, shift: int) -> tf.Tensor:
    """With its first axis last if `shift` is -1, or its last axis first if that is 1."""
    return tf.transpose(tensor, np.roll(range(tensor.shape.rank), shift).tolist())
