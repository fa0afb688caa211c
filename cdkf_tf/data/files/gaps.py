"""Fill the gaps in the inputs, as their holds imply."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdkf_tf.data import frames, labels
from cdkf_tf.data.signals import as_holds


def fill(frame: Any, inputs: Sequence[str], hold: Any, t: Hashable, by: Sequence[Hashable]) -> None:
    """In place. An impulse is 0, a held input keeps its value, and others run straight on."""
    holds = as_holds(labels.holds_in_order(hold, tuple(inputs)), len(inputs))
    times = pd.Index(frame.index if t is None else frame[t])
    times = np.asarray(times.asi8 - times.asi8[0] if hasattr(times, "asi8") else times, float)
    groups = frames.rows_by_group([frame[label] for label in by], len(frame))
    for name, kind in zip(inputs, holds, strict=True):
        values = frames.numbers(frame[name], f"column {name!r}", frame.index)
        for rows in groups if np.isnan(values).any() else ():
            values[rows] = _filled(times[rows], values[rows], kind)
        if np.isnan(values).any():
            raise ValueError(
                f"column {name!r} is empty in row {frame.index[np.isnan(values).argmax()]}, at the "
                "edge of a record, where there is nothing to fill it from: give it a value"
            )
        frame[name] = values


def _filled(t: np.ndarray, values: np.ndarray, hold: str) -> np.ndarray:
    known = ~np.isnan(values)
    if hold == "impulse":
        return np.where(known, values, 0)
    if hold == "zoh" or not known.any():
        return values[np.maximum.accumulate(np.where(known, np.arange(t.size), 0))]
    return np.where(known, values, np.interp(t, t[known], values[known], np.nan, np.nan))
