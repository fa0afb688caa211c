"""A batch whose inputs arrive late.

Each time at which a delayed input changes becomes an unobserved step, so the inputs are again
polynomials on the steps and the kernels need nothing new. A delayed input is 0 before its record.
"""

import math

import numpy as np

from cdkf_tf.data.batch import Batch, Steps
from cdkf_tf.support.arrays import Array

_FEW_LENGTHS = 256


class Delayed(Batch):
    """`batch` with each input later by its entry of `delays`.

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
        self._arrivals, between = {}, {}
        for delay in set(self._delays.tolist()):
            self._arrivals[delay], between[delay] = self._arrival(delay)

        ends = self._times[self._is_last][self._record]
        times, records = [self._times], [self._record]
        for delay, arrival in self._arrivals.items():
            added = self._changes(self._delays == delay) & between[delay] & (arrival < ends)
            times.append(arrival[added])
            records.append(self._record[added])
        all_times, all_records = np.concatenate(times), np.concatenate(records)
        order = np.argsort(self._key(all_records, all_times), kind="stable")
        self._ends, self._owner = all_times[order], all_records[order]
        self._place = np.empty(order.size, int)
        """Where each of the plain batch's steps now stands."""
        self._place[order] = np.arange(order.size)
        self._place = self._place[: batch.count]

        lengths = np.diff(self._ends, prepend=0)
        first = self._place[batch.index == 0]
        lengths[first] = 0
        if 2 * batch.index.max() > max(batch.count, _FEW_LENGTHS):
            steps = Steps.unshared(lengths, first)
        else:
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

    def _arrival(self, delay: float) -> tuple[Array, np.ndarray]:
        """When what begins at each step arrives, and whether that is between steps.

        Within rounding of a step, it arrives at that step.
        """
        if not delay:
            return self._times, np.zeros(self._times.size, bool)
        arrival, rounding = self._times + delay, self.rounding[self._record]
        nearest = self._times[self._find(arrival + rounding, self._record, self._times)]
        between = np.abs(nearest - arrival) > rounding
        return np.where(between, arrival, nearest), between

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
            arrival = self._arrivals[self._delays[j]]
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
                arrival = self._key(self._record[given], self._arrivals[delay][given])
                after = np.searchsorted(self._key(self._owner, self._ends), arrival, "right")
            else:
                at_samples[:, 0, j] = plain.samples.u[plain.step_of, j, 0]
                after = self._place[given] + 1
            np.add.at(jumps[:, j], after, impulses[given, j])

        v = pieces.reshape(self.count, -1)
        if self.has_impulses:
            v = np.hstack([v, jumps[:-1]])
        return v, at_samples.reshape(self.t.size, -1)


def _shifted(coefficients: Array, origin: Array) -> Array:
    """The coefficients of each row's polynomial p(origin + s), by rising power of s."""
    shifted = coefficients.copy()
    for high in range(1, coefficients.shape[1]):
        for low in range(high):
            shifted[:, low] += math.comb(high, low) * coefficients[:, high] * origin ** (high - low)
    return shifted
