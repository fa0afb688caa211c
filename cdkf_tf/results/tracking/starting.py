"""Begin to track: at the model's start, or after a record."""

from typing import Any

import numpy as np

from cdkf_tf.data import labels
from cdkf_tf.data.clock import seconds_in
from cdkf_tf.data.record import Description, Record, description_of, signals_of
from cdkf_tf.data.signals import as_holds
from cdkf_tf.results.tracking.running import Running
from cdkf_tf.results.tracking.tracker import Tracker
from cdkf_tf.support.arrays import Array


def afresh(model: Any, values: Array, hold: Any, time_unit: str | None, limits: bool) -> Tracker:
    """The prior belongs to the first sample's time."""
    y_names = model._y_names or labels.default_names("y", model.engine.m)
    u_names = model._u_names or labels.default_names("u", model.engine.r)
    holds = as_holds(labels.holds_in_order(hold, u_names), len(u_names))
    running = _running(model, values, Description(holds, y_names, u_names), time_unit)
    return Tracker(running, running.start(limits))


def after(
    model: Any, values: Array, record: Record, hold: Any, time_unit: str | None, limits: bool
) -> Tracker:
    """The record brings its names, its holds and its clock."""
    signals, about = signals_of(record), description_of(record)
    holds = as_holds(labels.holds_in_order(hold, about.u_names), len(signals.u))
    if set(holds) - {"zoh"} and holds != signals.hold:
        raise ValueError(f"hold is {hold!r}, but the record's is {record.hold!r}: leave it out")
    clock = about.clock
    if time_unit is not None and (clock is None or seconds_in(clock.unit) != seconds_in(time_unit)):
        own = "are numbers" if clock is None else f"count in {clock.unit!r}"
        raise ValueError(f"time_unit is {time_unit!r}, but the record's times {own}: leave it out")
    about = about._replace(hold=signals.hold, t_name=about.t_column, clock=None, digest=None)
    running = _running(model, values, about, time_unit)
    return Tracker(running, running.through(signals, limits)._replace(clock=clock))


def _running(model: Any, values: Array, about: Description, time_unit: str | None) -> Running:
    if "cubic" in about.hold:
        raise ValueError(
            'hold="cubic" shapes the input by samples that are still to come, which a tracker '
            'cannot know: use "foh"'
        )
    if np.isnan(values).any():
        raise ValueError(
            "a tracker cannot infer random effects, as each new reading would change its whole "
            "past: set them in th, or use smooth and forecast on the record so far"
        )
    if time_unit is not None:
        seconds_in(time_unit)
    return Running(model, values, about, time_unit or model._time_unit)
