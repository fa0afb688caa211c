"""A batch whose inputs arrive late. A delayed input is 0 before its record begins."""

import math
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data.batch import Batch, Steps, grid_of
from cdkf_tf.kernels.system import Grid, Switches
from cdkf_tf.support.arrays import Array

# With few distinct lengths, dividing the steps leaves few, and the table stays small.
_FEW_LENGTHS = 256


class _Arrival(NamedTuple):
    """Of what begins at each plain step. Within rounding of a step, it arrives at that step."""

    time: Array
    after: np.ndarray
    """The last plain step up to that time."""
    between: np.ndarray
    """Whether it arrives strictly between that step and the next."""


def delayed(batch: Batch, delays: Array) -> Batch:
    """`batch` with each input later by its entry of `delays`, in the layout that is quickest."""
    is_uneven = 2 * batch.index.max() > max(batch.count, _FEW_LENGTHS)
    return (Switched if is_uneven and not batch.order else Delayed)(batch, delays)


class Delayed(Batch):
    """Each time at which a delayed input changes is a further, unobserved step.

    A sample's `u` has three parts, and then 1: the delayed inputs, their limits from the left, and
    their slopes from the left. The last two give the derivative by a growing delay.
    """

    def __init__(self, batch: Batch, delays: Array) -> None:
        vars(self).update(batch.common())
        self._plain, self._delays = batch, np.where(delays > batch.rounding.min(), delays, 0.0)
        self._record = np.cumsum(batch.index == 0) - 1
        self._polynomials, self._impulses = batch.memo.get("following", self._following)
        self._times = batch.step_ages
        self._is_last = np.append(batch.index[1:] == 0, True)
        self._arrivals: dict[float, _Arrival] = {
            delay: self._arrival(delay) for delay in sorted(set(self._delays.tolist()))
        }
        self._divide()

    def _divide(self) -> None:
        """Lay out the steps: when each ends, its record, and where the plain batch's stand."""
        batch, times, records = self._plain, [self._times], [self._record]
        for delay, arrival in self._arrivals.items():
            added = self._changes(self._delays == delay) & arrival.between
            times.append(arrival.time[added])
            records.append(self._record[added])
        all_times, all_records = np.concatenate(times), np.concatenate(records)
        order = np.argsort(self._key(all_records, all_times), kind="stable")
        self._ends, self._owner = all_times[order], all_records[order]
        self._place = np.flatnonzero(order < batch.count)

        lengths = np.diff(self._ends, prepend=0)
        first = self._place[batch.index == 0]
        lengths[first] = 0
        steps = Steps.of(lengths, 2 * batch.rounding[self._owner], first)
        self._lay_out(steps, self._place[batch.step_of])

    def _key(self, records: np.ndarray, times: Array) -> np.ndarray:
        """Complex numbers sort by their real part first, so these sort by record and then time."""
        return times if len(self.records) == 1 else records + 1j * times

    def _find(
        self, times: Array, records: np.ndarray, among: Array, side: str = "right"
    ) -> np.ndarray:
        """The last entry of `among`, one for each plain step, up to each time; -1 if there is none.

        With side="left" it is the last before that time.
        """
        keys = self._key(self._record, among)
        found = (
            np.searchsorted(keys, self._key(records, times), "left" if side == "left" else "right")
            - 1
        )
        if len(self.records) == 1:
            return found
        return np.where(self._record[found] == records, found, -1)

    def _arrival(self, delay: float) -> _Arrival:
        if not delay:
            steps = np.arange(self._times.size)
            return _Arrival(self._times, steps, np.zeros(steps.size, bool))
        time, rounding = self._times + delay, self.rounding[self._record]
        after = self._find(time + rounding, self._record, self._times)
        apart = np.abs(self._times[after] - time) > rounding
        time = np.where(apart, time, self._times[after])
        return _Arrival(time, after, apart & ~self._is_last[after])

    def _following(self) -> tuple[Array, Array]:
        """The polynomials (steps × powers × inputs) and impulses that begin as each step ends."""
        v = self._plain.samples.v[: self._plain.count + 1, :-1, 0]
        v = np.vstack([v[1:], np.zeros_like(v[:1])])[: self._plain.count]
        width = (self.order + 1) * self.r
        impulses = v[:, width:] if self.has_impulses else np.zeros((len(v), self.r))
        return v[:, :width].reshape(len(v), self.order + 1, self.r), impulses

    def _changes(self, inputs: np.ndarray) -> np.ndarray:
        """After which steps one of these inputs is not simply the constant that it was."""
        polynomials, impulses = self._polynomials[..., inputs], self._impulses[:, inputs]
        before = np.roll(polynomials, 1, axis=0)
        return (
            (polynomials[:, 0] != before[:, 0]).any(1)
            | polynomials[:, 1:].any((1, 2))
            | before[:, 1:].any((1, 2))
            | impulses.any(1)
        )

    def _inputs(self) -> tuple[Array, Array]:
        plain, powers = self._plain, np.arange(self.order + 1)
        polynomials, impulses = self._polynomials, self._impulses
        spans = np.append(np.diff(self._times), 0)
        spans = np.where((spans > 0) & ~self._is_last, spans, np.inf)
        begins = np.append(0, self._ends[:-1])
        sample_times, sample_records = self._times[plain.step_of], self._record[plain.step_of]

        def expanded(j: int, times: Array, records: np.ndarray, side: str) -> tuple[Array, Array]:
            """Input j as a polynomial in the time from `times` on, and that time's unit."""
            arrival = self._arrivals[self._delays[j]].time
            source = self._find(times, records, arrival, side)
            coefficients = polynomials[:, :, j].take(source, axis=0) * (source >= 0)[:, None]
            share = np.where(source >= 0, times - arrival[source], 0) / spans[source]
            return _shifted(coefficients, share), spans[source]

        pieces = np.zeros((self.count, self.order + 1, self.r))
        jumps = np.zeros((self.count + 1, self.r))
        at_samples = np.zeros((self.t.size, 3, self.r))
        for j, delay in enumerate(self._delays):
            coefficients, unit = expanded(j, begins, self._owner, "right")
            pieces[:, :, j] = coefficients * ((self._ends - begins) / unit)[:, None] ** powers

            left, unit = expanded(j, sample_times, sample_records, "left")
            at_samples[:, 1, j] = left[:, 0]
            at_samples[:, 2, j] = left[:, 1] / unit if self.order else 0
            given = np.flatnonzero(impulses[:, j])
            if delay:
                at_samples[:, 0, j] = expanded(j, sample_times, sample_records, "right")[0][:, 0]
                arrival = self._key(self._record[given], self._arrivals[delay].time[given])
                after = np.searchsorted(self._key(self._owner, self._ends), arrival, "right")
            else:
                at_samples[:, 0, j] = plain.samples.u[plain.step_of, j, 0]
                after = self._place[given] + 1
            np.add.at(jumps[:, j], after, impulses[given, j])

        v = pieces.reshape(self.count, -1)
        if self.has_impulses:
            v = np.hstack([v, jumps[:-1]])
        return v, at_samples.reshape(self.t.size, -1)


class Switched(Delayed):
    """For held inputs on uneven times: the steps stay, and the changes go in as Switches.

    Dividing the steps would double the filter's work, and the table's.
    """

    def _divide(self) -> None:
        batch = self._plain
        self._ends, self._owner, self._place = self._times, self._record, np.arange(batch.count)
        starts = np.flatnonzero(batch.index == 0)
        self._lay_out(Steps.unshared(batch.step_lengths, starts), batch.step_of)

    def _inputs(self) -> tuple[Array, Array]:
        levels, jumps = np.zeros((2, self.count, self.r)), np.zeros((self.count + 1, self.r))
        from_right, from_left = levels
        for j, delay in enumerate(self._delays):
            arrival, given = self._arrivals[delay], self._polynomials[:, 0, j]
            for side, level in (("right", from_right), ("left", from_left)):
                source = self._find(self._times, self._record, arrival.time, side)
                level[:, j] = np.where(source >= 0, given[source], 0)
            on_step = np.flatnonzero(self._impulses[:, j] * ~arrival.between)
            np.add.at(jumps[:, j], arrival.after[on_step] + 1, self._impulses[on_step, j])
        v = np.roll(from_right, 1, axis=0)
        now = np.where(self._delays > 0, from_right, self._plain.samples.u[: self.count, :-1, 0])
        at_samples = np.hstack([now, from_left, np.zeros_like(now)])
        return np.hstack([v, jumps[:-1]]) if self.has_impulses else v, at_samples

    def _readings(self) -> tuple[Any, Any, Any]:
        samples = self._plain.tensors.data.samples
        return samples.y, samples.observed, samples.variance

    @property
    def table_shape(self) -> tuple[int | bool, ...]:
        return *super().table_shape, len(self.tensors.grid.switches.row)

    def _grid(self) -> Grid:
        levels = self._polynomials[:, 0]
        before = np.roll(levels, 1, axis=0) * (self.index > 0)[:, None]
        kinds = [levels - before, self._impulses] if self.has_impulses else [levels - before]
        lengths, rows, amounts = [np.zeros(1)], [np.zeros(1, int)], [0 * np.hstack(kinds)[:1]]
        for delay, arrival in self._arrivals.items():
            own = np.hstack([kind * (self._delays == delay) for kind in kinds])
            which = np.flatnonzero(arrival.between & own.any(1))
            rows.append(arrival.after[which] + 1)
            lengths.append(self._times[rows[-1]] - arrival.time[which])
            amounts.append(own[which])
        # Room for one switch in each step keeps the shapes alike as a delay moves.
        remaining = grid_of(np.concatenate(lengths), self.count)
        spare = remaining.lengths.size - remaining.used
        switches = Switches(
            remaining,
            np.pad(np.concatenate(rows), (0, spare)).astype(np.int32),
            np.pad(np.concatenate(amounts), ((0, spare), (0, 1)))[:, :, None],
        )
        return super()._grid()._replace(switches=switches)


def _shifted(coefficients: Array, origin: Array) -> Array:
    """The coefficients of each row's polynomial p(origin + s), by rising power of s."""
    shifted = coefficients.copy()
    for high in range(1, coefficients.shape[1]):
        for low in range(high):
            shifted[:, low] += math.comb(high, low) * coefficients[:, high] * origin ** (high - low)
    return shifted
