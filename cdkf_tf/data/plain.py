"""A Record as data alone, JSON and arrays of numbers, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cdkf_tf.data.clock import Clock
from cdkf_tf.data.input_function import ORDER, Pieces, Piecewise
from cdkf_tf.data.record import Record, assemble, description_of, signals_of
from cdkf_tf.data.signals import Signals
from cdkf_tf.support.arrays import as_real


def to_plain(record: Record) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What JSON can hold, and the arrays by name. An input function leaves only its pieces."""
    signals, about = signals_of(record), description_of(record)
    plain = {
        "name": about.name,
        "y_names": list(about.y_names),
        "u_names": list(about.u_names),
        "t_name": about.t_name,
        "hold": about.hold if isinstance(about.hold, str) else list(about.hold),
        "known": dict(signals.known),
        "clock": None if about.clock is None else about.clock.to_plain(),
        "digest": about.digest,
    }
    arrays = {"t": signals.t, "u": signals.u, "y": signals.y}
    if signals.y_sd is not None:
        arrays["y_sd"] = signals.y_sd
    if signals.side is not None:
        arrays |= {"below": record.below, "above": record.above}
    for _, pieces in signals.pieces:
        arrays |= pieces._asdict()
    return plain, arrays


def from_plain(plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Record:
    """The inverse of `to_plain`. It trusts nothing, and raises ValueError at any fault."""
    try:
        record = Record(
            arrays["t"],
            arrays["u"] if len(arrays["u"]) else None,
            arrays["y"],
            plain["hold"],
            y_sd=arrays.get("y_sd"),
            below=arrays.get("below"),
            above=arrays.get("above"),
            known=plain["known"],
            name=plain["name"],
            y_names=plain["y_names"],
            u_names=plain["u_names"],
            t_name=plain["t_name"],
        )
        signals = signals_of(record)
        if "interval" in arrays:
            pieces = _pieces(arrays, signals)
            function = Piecewise(signals.t, signals.u, pieces)
            signals = replace(signals, function=function, pieces=((0, pieces),))
        about = description_of(record)._replace(
            clock=None if plain["clock"] is None else Clock.from_plain(plain["clock"]),
            digest=None if plain["digest"] is None else str(plain["digest"]),
        )
    except (KeyError, TypeError, AttributeError, OverflowError, OSError) as error:
        raise ValueError(f"a record is damaged: {type(error).__name__}: {error}") from None
    return assemble(signals, about)


def _pieces(arrays: Mapping[str, np.ndarray], signals: Signals) -> Pieces:
    interval, share, coefficients = (as_real(arrays[name], name) for name in Pieces._fields)
    sound = (
        interval.shape == share.shape == (interval.size,)
        and coefficients.shape == (interval.size, ORDER + 1, len(signals.u))
        and np.array_equal(np.unique(interval), np.arange(signals.t.size - 1))
        and (np.diff(interval) >= 0).all()
        and (share > 0).all()
        and np.allclose(np.bincount(interval.astype(int), share), 1)
        and "impulse" not in signals.hold
    )
    if not sound:
        raise ValueError("a record is damaged: its input's pieces do not cover its intervals")
    return Pieces(interval.astype(int), share, coefficients)
