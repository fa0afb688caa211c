"""What a saved tracker holds. docs/reference/tracking.md describes it."""

import functools
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data.clock import Clock, seconds_in
from cdkf_tf.data.record import Description
from cdkf_tf.data.signals import as_holds
from cdkf_tf.language.equations import Equations
from cdkf_tf.results.storage import archive, saved_model
from cdkf_tf.results.storage.archive import array, entry, texts
from cdkf_tf.results.storage.saved_fit import NOT_THE_MODEL
from cdkf_tf.results.tracking.running import Position, Running
from cdkf_tf.support.arrays import Array, as_count, as_times
from cdkf_tf.support.errors import UndefinedLikelihoodError

_KIND = "tracker"
# Of a forecast's size. Another solver, machine or release repeats one to well within this.
_SAME = 1e-4


class _Saved(NamedTuple):
    names: tuple[str, ...]
    values: Array
    about: Description
    time_unit: str | None
    position: Position
    state: dict[str, Array]
    probe: Array | None
    equations: Equations | None


def save(running: Running, at: Position, path: Any) -> None:
    """Write a tracker."""
    about, model = running.about, running.model
    content = {
        "names": model.engine.parameters.names,
        "values": np.array(running.values, float),
        **{key: getattr(about, key) for key in ("hold", "y_names", "u_names", "t_name", "name")},
        "time_unit": running.time_unit,
        **at._asdict(),
        "clock": None if at.clock is None else at.clock.to_plain(),
        "state": running.stepper(at.limits).named(at.state),
        "probe": _probe(running, at),
        **saved_model.content_of(model._equations),
    }
    archive.write(path, _KIND, content)


def _probe(running: Running, at: Position) -> Array | None:
    """A short forecast, by which the model is known again, or None if there is none."""
    now, u = (at.t[-1], at.u[:, -1:]) if at.samples else (0.0, np.zeros((running.r, 1)))
    # An input of zero would hide what it does, and a dead time would hide both.
    inputs = np.repeat(np.where(u == 0, 1, u), 3, 1)
    times = now + np.array([0, 1, 2]) * (at.interval or 1) + [0, 0, running.longest_delay]
    try:
        mean, cov, y_mean, y_cov = running.forecast(at, times, inputs if running.r else None)[1]
    except UndefinedLikelihoodError:
        return None
    sds = [np.sqrt(np.abs(np.einsum("kii->ik", one))) for one in (cov, y_cov)]
    return np.hstack([np.vstack([mean, y_mean])[:, -3:], np.vstack(sds)[:, -3:]])


def load(path: Any, model: Any) -> tuple[Running, Position]:
    """Read a tracker, and join it to the model that is given, or else to the one that it holds."""
    saved_model.require_model(model)
    saved = archive.read(path, _KIND, _from_content)
    if model is False or (model is None and saved.equations is None):
        raise ValueError(
            f"a tracker needs its model, and only one of equations is saved with it: open {path} "
            "with Tracker.load(path, model=...)"
        )
    join = functools.partial(_with_model, saved)
    return saved_model.joined(path, model, saved.equations, saved.values, join)


def _from_content(content: dict[str, Any]) -> _Saved:
    names, y_names, u_names = (texts(content, key) for key in ("names", "y_names", "u_names"))
    holds = as_holds(texts(content, "hold"), len(u_names))
    unit, name = (entry(content, key, str, type(None)) for key in ("time_unit", "name"))
    seconds_in(unit or "s")
    t, count = array(content, "t", None), as_count(content["samples"], "samples", 0)
    mean = array(content, "mean", None) if count else None
    position = Position(
        np.zeros(0),
        as_times(t) if count else array(content, "t", 0),
        array(content, "u", len(u_names), t.size),
        entry(content, "limits", bool),
        None if content["clock"] is None else Clock.from_plain(entry(content, "clock", dict)),
        mean,
        None if mean is None else array(content, "cov", mean.size, mean.size),
        entry(content, "loglik", float),
        count,
        entry(content, "interval", float),
        as_count(content.get("seed", 0), "seed", 0) % 2**32,
    )
    state = {key: entry(content["state"], key, np.ndarray) for key in entry(content, "state", dict)}
    values = array(content, "values", len(names))
    if "cubic" in holds or not all(
        np.isfinite(one).all() for one in (values, position.u, *state.values())
    ):
        raise ValueError("it holds what no tracker can")
    return _Saved(
        names,
        values,
        Description(holds, y_names, u_names, entry(content, "t_name", str), name),
        unit,
        position,
        state,
        None if content["probe"] is None else array(content, "probe", None, 6),
        saved_model.equations_from(content),
    )


def _with_model(saved: _Saved, model: Any) -> tuple[Running, Position]:
    names = model.engine.parameters.names
    if names != saved.names:
        raise ValueError(
            f"{NOT_THE_MODEL}: it has the parameters {list(names)}, but the saved one had "
            f"{list(saved.names)}"
        )
    try:
        running = Running(model, saved.values, saved.about, saved.time_unit)
        position = saved.position._replace(
            state=running.stepper(saved.position.limits).joined(saved.state)
        )
    except ValueError as error:
        raise ValueError(f"{NOT_THE_MODEL}: {error}") from error
    then, now = saved.probe, _probe(running, position)
    if then is not None:
        sizes = np.abs(np.where(np.isfinite(then), then, 0)).reshape(-1, 2, 3).max(2)
        # A mean is measured against its own size and its spread, and a spread against itself.
        allowed = _SAME * np.repeat(np.column_stack([sizes.sum(1), sizes[:, 1]]), 3, 1)
        if now is None or not np.isclose(now, then, rtol=0, atol=allowed, equal_nan=True).all():
            raise ValueError(f"{NOT_THE_MODEL}: from the saved state it forecasts something else")
    return running, position
