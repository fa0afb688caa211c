"""chi and its gradient for a long list of problems, each a row of values on one record."""

import functools
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines import cores
from cdkf_tf.engines.limits import for_limits
from cdkf_tf.engines.nonlinear.accuracy import UNSTABLE
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.readings.engine import ReadingsEngine, dynamics_of
from cdkf_tf.engines.readings.motions import Motion
from cdkf_tf.engines.wide.linear import LinearWalk
from cdkf_tf.engines.wide.nonlinear import NonlinearWalk
from cdkf_tf.engines.wide.scalars import VARIES, NotScalarError
from cdkf_tf.engines.wide.table import Table
from cdkf_tf.engines.wide.walk import WIDTH, Patterns, Walk, criterion
from cdkf_tf.kernels.system import SAFE_LOSS
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.arrays import Array

# A turn of more operations than this takes too long to compile.
_MOST_OPERATIONS = 2000
# The turns that a call has room for. Each size compiles anew, and each call clears its room.
_CAPACITIES = np.array([32, 256, 2048, 16384])
# Before a plan is made, the steps keep this strain, which puts chi within about as much.
_ROUGH = 1e-4
# The strain goes as the fourth power of a rate, so a rate may double before its steps do.
_STRAIN_GROWTH = 16
# A problem is left to the engine's own solver past this many turns, or this factor on its parts.
_MOST_TURNS, _MOST_FACTOR = 2048, 64
# TensorFlow gives sqrt(th)² the gradient 0 at th = 0. This far beside zero it is right.
_BESIDE = 1e-100
# Another core takes a share only of at least this many calls.
_WORTH_A_CORE = 4


class Steps(NamedTuple):
    """For each record, the factor on its parts, and the strain past which that doubles."""

    factors: Array
    limits: Array


def motion_for(engine: Any, batch: Batch) -> Motion | None:
    """What filters these records, unless their readings are all plain Gaussian ones."""
    if isinstance(engine, ReadingsEngine):
        return engine.motion
    return for_limits(engine).motion if batch.has_limits else None


def wide_for(engine: Any, batch: Batch, kernels: Cache) -> "Wide | None":
    """None if the kernel cannot take this model or these records. `kernels` is the engine's."""
    table = Table.of(batch)
    owner: Any = motion_for(engine, batch) or engine
    course = Course(owner.method, batch) if hasattr(owner, "method") else None
    varying = tuple(one is VARIES for one in table.pattern)
    key = (table.form, varying, course and course.counts_steps)

    def trace() -> tuple[Walk, Patterns] | None:
        try:
            walk: Walk = (
                LinearWalk(
                    owner.discretisation.structure, getattr(owner, "setup", None), table.form
                )
                if course is None
                else NonlinearWalk(course, table.form)
            )
            patterns = Patterns.of(walk, engine.parameters.values.size, table.pattern)
        except NotScalarError:
            return None
        return (walk, patterns) if walk.cost(*patterns) <= _MOST_OPERATIONS else None

    traced = kernels.get(key, trace)
    return None if traced is None else Wide(engine, table, traced[0], traced[1], kernels)


class Wide:
    """An engine's filter on a batch, for WIDTH problems in a call."""

    def __init__(
        self, engine: Any, table: Table, walk: Walk, patterns: Patterns, kernels: Cache
    ) -> None:
        self._engine, self._table, self._kernels = engine, table, kernels
        self._walk, self._patterns = walk, patterns
        self._turns = table.total_parts if walk.divides else table.ends - table.firsts
        ones = np.ones(table.firsts.size)
        self._unplanned = Steps(ones, ones * (_ROUGH if walk.divides else SAFE_LOSS))
        most = np.maximum(_MOST_TURNS, _MOST_FACTOR * self._turns) if walk.divides else self._turns
        self._most_turns = np.minimum(most, _CAPACITIES[-1])

    def _has_room(self, records: np.ndarray, factors: Array) -> np.ndarray:
        return factors * self._turns[records] <= self._most_turns[records]

    def plan(self, table: Array) -> Steps:
        """Steps that keep `rtol` at these values, which are a row for each record."""
        if not self._walk.divides:
            return self._unplanned
        going, rtol = np.arange(len(table)), dynamics_of(self._engine).method.rtol
        factors, limits = np.ones(going.size), np.zeros(going.size)
        chi, strains = self._run(table, going, factors, False).T[:2]
        while (going := going[self._has_room(going, 2 * factors[going])]).size:
            finer = self._run(table[going], going, 2 * factors[going], False)
            close = np.abs(chi[going] - finer[:, 0]) <= rtol * np.maximum(np.abs(finer[:, 0]), 1)
            serves = close & (strains[going] < UNSTABLE / 2)
            limits[going[serves]] = np.clip(_STRAIN_GROWTH * strains[going[serves]], rtol, UNSTABLE)
            going = going[~serves]
            chi[going], strains[going] = finer[~serves].T[:2]
            factors[going] *= 2
        return Steps(factors, limits)

    def __call__(
        self, values: Array, records: np.ndarray, steps: Steps | None, gradient: bool
    ) -> tuple[Array, Array, np.ndarray]:
        """chi, infinite where undefined, its gradient, and the rows that it cannot vouch for."""
        factors, limits = (part[records] for part in steps or self._unplanned)
        values = self._beside_zero(values) if gradient else values
        found = np.full((len(values), 2 + self._engine.parameters.free.size), np.nan)
        chi, strains, slopes = found[:, 0], found[:, 1], found[:, 2:]
        rows = np.arange(len(values))
        while (rows := rows[self._has_room(records[rows], factors[rows])]).size:
            found[rows] = self._run(values[rows], records[rows], factors[rows], gradient)
            if not self._walk.divides:
                break
            rows = rows[~((strains[rows] <= limits[rows]) & np.isfinite(chi[rows]))]
            # Beyond the limit of stability the strain says little of how many steps would do.
            excess = np.fmax(np.fmin(strains[rows], 1) / np.maximum(limits[rows], _BESIDE), 2)
            factors[rows] *= 2 ** np.ceil(np.log(excess) / np.log(_STRAIN_GROWTH))
        if not gradient:
            slopes[:] = 0
        sound = np.isfinite(chi) & (strains <= limits) & np.isfinite(slopes.sum(1))
        left = ~sound
        if not self._walk.divides:  # Unless digits were lost, no number means no model.
            left &= np.isfinite(chi) | (strains > limits) | ~self._has_room(records, factors)
        return np.where(sound, chi, np.inf), slopes, np.flatnonzero(left)

    def _beside_zero(self, values: Array) -> Array:
        parameters = self._engine.parameters
        moves = np.zeros(values.shape[1])
        moves[parameters.free] = np.where(parameters.upper[parameters.free] > 0, _BESIDE, -_BESIDE)
        moves[parameters.effects] = 0
        return np.where(values == 0, moves, values)

    def _run(self, values: Array, records: np.ndarray, factors: Array, gradient: bool) -> Array:
        """A row for each problem. Those of about one length share a call."""
        table, count = self._table, len(values)
        turns = self._turns[records] * factors
        order = np.argsort(-turns, kind="stable")
        order = np.append(order, np.full(-count % WIDTH, order[-1])).reshape(-1, WIDTH)
        wanted = np.full(count, float(gradient))
        problems = np.column_stack(
            [values, table.firsts[records], table.ends[records], factors, wanted]
        )

        def call(rows: np.ndarray) -> Array:
            most = np.array(turns[rows[0]], np.int32)
            arguments = problems.take(rows, 0).T.copy(), most, table.parts
            graph = self._graph(int(most), (*arguments, table.columns))
            return graph(*arguments, *table.columns).numpy()

        parts = cores.share(call, list(order)) if len(order) >= _WORTH_A_CORE else map(call, order)
        found = np.empty((count, 2 + self._engine.parameters.free.size))
        found[order.ravel()[:count]] = np.hstack(list(parts)).T[:count]
        return found

    def _graph(self, turns: int, arguments: tuple[Any, ...]) -> Graph:
        least = _CAPACITIES[int(self._walk.divides)]
        capacity = int(
            _CAPACITIES[np.searchsorted(_CAPACITIES, min(max(turns, least), _CAPACITIES[-1]))]
        )
        free = self._engine.parameters.free
        kernel = functools.partial(criterion, self._walk, self._patterns, free, capacity)
        key: Any = (self._walk, capacity, self._table.parts.shape[0])
        return self._kernels.get(key, lambda: Graph(kernel, arguments, jit=True))
