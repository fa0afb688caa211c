"""One chain of the No-U-Turn sampler, by nutpie, on an Objective taken as minus a log density."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.sample.approximation import FAR, ImproperError, Terrain
from cdkf_tf.inference.sample.unbounded import Unbounded, log_density
from cdkf_tf.support.arrays import Array

# Chains start this many standard deviations from the mode, so that R-hat has something to find.
_APART = 2.0
# A start is drawn in until its log density is within this much of the mode's, for each parameter.
_DEEPEST_START = 3 * _APART**2
_HALVINGS = 60
# The Hessian at a mode can mislead, as with random effects. The warm-up then corrects each
# direction whose variance is off by more than this factor.
_STRETCH = 3.0
# nutpie aborts where a gradient has an entry of exactly zero. The draws are right for any gradient.
_NOT_ZERO = 1e-30
_POLL_SECONDS = 0.1

STATISTICS = {
    "lp": float,
    "diverging": bool,
    "reached_max_treedepth": bool,
    "n_steps": int,
    "step_size": float,
    "energy": float,
}
"""What is kept of each draw, by ArviZ's names. `lp` is minus the Objective."""


class Settings(NamedTuple):
    """How a chain runs."""

    draws: int
    warmup: int
    target_accept: float


class Chain(NamedTuple):
    """A chain after its warm-up."""

    x: Array
    """The draws, one in each row."""
    statistics: dict[str, np.ndarray]
    undefined: int
    """How often it tried a point where the Objective is undefined."""


@functools.cache
def libraries() -> tuple[Any, Any]:
    """nutpie and ArviZ, or an error that says how to get them."""
    try:
        with warnings.catch_warnings():
            # ArviZ announces its next version once a day.
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            import arviz
            import nutpie.compiled_pyfunc
    except ImportError as error:
        raise ImportError(
            "sampling a posterior needs nutpie and ArviZ: install cdkf_tf with its extra, "
            "cdkf_tf[bayes]"
        ) from error
    return nutpie, arviz


class _Target:
    """The density of w, which the Terrain makes about standard normal. nutpie's thread calls it."""

    def __init__(
        self, objective: Objective, terrain: Terrain, warmup: int, tick: Callable[[], object]
    ) -> None:
        self._objective, self._terrain, self._tick = objective, terrain, tick
        self._space = Unbounded(objective.lower, objective.upper)
        widths = np.linalg.norm(terrain.root, axis=1)
        self._reach = np.where(self._space.one_sided, np.log(FAR), FAR * widths)
        self._warming = warmup
        self.undefined = 0
        self.error: Exception | None = None
        """What must end the chain. Raised within nutpie's thread, it would make that panic."""

    def log_density(self, w: Array) -> tuple[float, Array]:
        terrain = self._terrain
        result = log_density(self._objective, self._space, terrain.centre + terrain.root @ w)
        if result is None:
            self.undefined += self._warming <= 0
            return -np.inf, np.zeros(w.size)
        return result[0], result[1] @ terrain.root + _NOT_ZERO

    def guarded(self, w: Array) -> tuple[float, Array]:
        """The same, but after an error a harmless stand-in until the chain has been stopped."""
        if self.error is None:
            try:
                return self.log_density(w)
            except Exception as error:
                self.error = error
        return -float(w @ w) / 2, _NOT_ZERO - w

    def keep(self, w: Array) -> dict[str, Array]:
        """What is stored of a draw."""
        terrain = self._terrain
        offset = terrain.root @ w
        outward = np.where(self._space.one_sided, offset, np.abs(offset))
        away = terrain.unconfined & (outward > self._reach)
        if away.any() and self.error is None:
            self.error = ImproperError.of(self._objective.names, away)
        self._warming -= 1
        self._tick()
        with np.errstate(all="ignore"):
            x, _, log_jacobian, _ = self._space.to_x(terrain.centre + offset)
        return {"x": x, "log_jacobian": np.array(log_jacobian)}

    def start(self, random: np.random.Generator) -> Array:
        """A point apart from the mode, but not where the density is next to nothing."""
        w = _APART * random.standard_normal(self._terrain.centre.size)
        lowest = self.log_density(0 * w)[0] - _DEEPEST_START * w.size
        for _ in range(_HALVINGS):
            if self.log_density(w)[0] >= lowest:
                break
            w /= 2
        return w


def run_chain(
    objective: Objective,
    terrain: Terrain,
    settings: Settings,
    seed: int,
    tick: Callable[[], object] = lambda: None,
) -> Chain:
    """Warm up and draw. The draws depend on the seed alone, and `tick` is called after each."""
    nutpie, _ = libraries()
    target, size = _Target(objective, terrain, settings.warmup, tick), terrain.centre.size
    start = target.start(np.random.default_rng(seed))
    model = nutpie.compiled_pyfunc.from_pyfunc(
        size,
        lambda: target.guarded,
        lambda *seeds: target.keep,
        [np.dtype(float), np.dtype(float)],
        [(size,), ()],
        ["x", "log_jacobian"],
        make_initial_point_fn=lambda seed: start.copy(),
    )
    # Later versions of nutpie deprecate the second spelling, and earlier ones lack the first.
    low_rank: dict[str, object] = {"adaptation": "low_rank"}
    if "adaptation" not in inspect.signature(nutpie.sample).parameters:
        low_rank = {"low_rank_modified_mass_matrix": True}
    running = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.warmup,
        target_accept=settings.target_accept,
        mass_matrix_eigval_cutoff=_STRETCH,
        chains=1,
        cores=1,
        seed=seed,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        **low_rank,
    )
    trace = _finish(running, target)
    kept, found = trace.posterior.isel(chain=0), trace.sample_stats.isel(chain=0)
    found = found.assign(
        lp=found["logp"] - kept["log_jacobian"], reached_max_treedepth=found["maxdepth_reached"]
    )
    statistics = {name: found[name].to_numpy().astype(kind) for name, kind in STATISTICS.items()}
    return Chain(np.array(kept["x"]), statistics, target.undefined)


def _finish(running: Any, target: _Target) -> Any:
    """Wait for the trace. A blocking call would take an interrupt as a wish for a shorter chain."""
    trace = None
    try:
        while trace is None and target.error is None:
            with contextlib.suppress(TimeoutError):
                trace = running.wait(timeout=_POLL_SECONDS)
    finally:
        if trace is None:
            running.cancel()
    if target.error is not None:
        raise target.error
    return trace
