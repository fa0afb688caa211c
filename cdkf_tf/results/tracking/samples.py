"""Check and convert one sample, as a user gives it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cdkf_tf.data import labels
from cdkf_tf.data.clock import Clock, as_dates
from cdkf_tf.data.signals import as_errors, as_sides
from cdkf_tf.data.steps import Reading
from cdkf_tf.support.arrays import Array, as_real


def as_reading(names: tuple[str, ...], y: Any, y_sd: Any, below: Any, above: Any) -> Reading:
    """`y` may be None, if nothing was read."""
    y = np.full(len(names), np.nan) if y is None else as_entries(y, names, "y", nan_ok=True)
    if y_sd is None and below is None and above is None:
        return Reading(y)

    def column(given: Any, what: str) -> Array | None:
        """One number serves for all the readings that are there, and a dict may name only some."""
        if given is None:
            return None
        if isinstance(given, Mapping):
            given = labels.spread_over(given, names, 0, what)
        if np.ndim(given) == 0:
            given = np.where(np.isnan(y) & (what != "y_sd") & (y.size > 1), 0, [given] * y.size)
        return as_entries(given, names, what, nan_ok=True)[:, None]

    errors = None if y_sd is None else as_errors(column(y_sd, "y_sd"), y[:, None])[:, 0]
    sides = as_sides(column(below, "below"), column(above, "above"), y[:, None])
    return Reading(y, errors, None if sides is None else sides[:, 0])


def as_inputs(names: tuple[str, ...], u: Any) -> Array:
    """The inputs at a sample."""
    if u is None and names:
        raise ValueError(f"u is None, but each sample needs the inputs {', '.join(names)}")
    return np.zeros(0) if u is None else as_entries(u, names, "u")


def as_entries(given: Any, names: tuple[str, ...], what: str, *, nan_ok: bool = False) -> Array:
    """One number for each name: in order, or by name from a dict or from a frame's row."""
    if isinstance(given, Mapping) or (labels.is_series(given) and given.index.dtype.kind != "i"):
        keys, entries = zip(*given.items(), strict=True) if len(given) else ((), ())
        found = labels.by_name(dict(zip(keys, entries, strict=True)), names, what)
        if found is None and (isinstance(given, Mapping) or labels.are_chosen(names, what)):
            raise ValueError(
                f"{what} has the labels {list(keys)}, but {list(names)} are needed"
                + ": a missing reading is NaN or None" * nan_ok
            )
        given = entries if found is None else found
    elif labels.is_frame(given) and len(given) == 1:
        return as_entries(given.iloc[0], names, what, nan_ok=nan_ok)
    values = None
    if type(given) is np.ndarray and given.dtype == float:
        values = given.copy()
    elif isinstance(given, float):
        values = np.array(given)
    # As a running plant passes them, at every sample: spare them the general checks.
    if values is None or not math.isfinite(values.sum()):
        values = as_real(given, what, nan_ok=nan_ok)
    if values.size != len(names) or values.size != max(values.shape, default=1):
        wanted = f"one number for each of {', '.join(names)}" if names else "None"
        raise ValueError(f"{what} has the shape {values.shape}, but one sample's must be {wanted}")
    return values.ravel()


def as_times(
    t: Any, clock: Clock | None, unit: str | None, *, begun: bool
) -> tuple[Array, Clock | None]:
    """Times as flat numbers, and the clock. The first date of all starts one, in this `unit`."""
    listed = t if np.ndim(t) else [t]
    times = None
    if clock is not None:
        times = clock.read(listed, "t")
    elif np.ndim(listed) == 1 and np.asarray(listed).dtype.kind not in "fiub":
        dates = as_dates(listed, "t")
        if dates is not None and begun:
            raise TypeError("t is a date, but the tracker's times so far were numbers")
        if dates is not None and unit is None:
            raise ValueError(
                "t is a date, so the tracker must know the model's unit of time: pass it to "
                'track, as in time_unit="h"'
            )
        if dates is not None and unit is not None:
            clock = Clock(dates[0], unit)
            times = clock.times(dates, "t")
    if times is None:
        times = np.atleast_1d(as_real(t, "t"))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"t has shape {times.shape}, but must be a flat list of times")
    return times, clock
