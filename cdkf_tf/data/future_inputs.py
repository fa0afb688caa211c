"""Match the labelled inputs of a forecast to a record's inputs, and to the forecast's times."""

from typing import Any

import numpy as np

from cdkf_tf.data import labels
from cdkf_tf.data.clock import Clock
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import CdkfWarning, warn

_SAME_TIME = 1e-12


def matched(u: Any, names: tuple[str, ...], times: Array, t_name: str, clock: Clock | None) -> Any:
    """`u` with its signals in the order of `names`, at the `times` if it is labelled by time."""
    if labels.is_series(u) and times.size == 1 and names and set(names) <= set(u.index):
        return [[u[name]] for name in names]  # One row of a frame.
    u = labels.in_order(u, names)
    rows = [u] if labels.is_series(u) else u
    if labels.is_frame(u) and len(u) == len(names) and u.shape[0] != u.shape[1]:
        rows = [u.iloc[i] for i in range(len(u))]
    if labels.is_frame(rows) or not labels.sample_labels(rows):
        return u
    return [_at_times(row, times, t_name, clock) for row in rows]


def _at_times(signal: Any, times: Array, t_name: str, clock: Clock | None) -> Any:
    if not labels.is_series(signal) or signal.index.nlevels > 1:
        return signal
    index = signal.index
    own = None if clock is None else clock.read(index, "the index of u")
    if own is None and index.name == t_name and index.dtype.kind in "iuf":
        own = index.to_numpy(float)
    if own is None:
        return signal
    if own.size == times.size and np.allclose(own, times, rtol=_SAME_TIME, atol=0):
        return signal.to_numpy()
    position = {time: k for k, time in enumerate(own.tolist())}
    if len(position) == own.size and all(time in position for time in times.tolist()):
        return signal.to_numpy()[[position[time] for time in times.tolist()]]
    if own.size == times.size:
        k = int(np.argmax(own != times))
        warn(
            f"u and t are paired by position, but sample {k} of u is labelled {index[k]}, which "
            f"is not t[{k}]: pass .to_numpy() if the positions are right",
            CdkfWarning,
        )
    return signal.to_numpy()
