"""Run independent tasks, here or on an executor, behind a progress bar."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, as_completed
from typing import Any, Self

import tensorflow as tf

from cdkf_tf.support.waiting import is_watched

_LARGEST_GROUP = 10
_FEWEST_GROUPS = 100
_BAR_DELAY_SECONDS = 2

_forked_while_running = False


class ForkError(ValueError):
    """An executor's workers are forks, in which TensorFlow would wait for its threads for ever."""

    def __str__(self) -> str:
        return (
            "the executor forks its workers, which TensorFlow does not survive: have it spawn "
            'them, as in ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))'
        )


def _note_fork() -> None:
    """In a new fork, find out whether TensorFlow had started: it then refuses new settings."""
    global _forked_while_running
    threads = tf.config.threading.get_inter_op_parallelism_threads()
    try:
        tf.config.threading.set_inter_op_parallelism_threads(threads + 1)
        tf.config.threading.set_inter_op_parallelism_threads(threads)
    except RuntimeError:
        _forked_while_running = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class Bar:
    """A progress bar that shows nothing. tqdm's can stand in for it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        return None

    def update(self, steps: int = 1) -> None:
        """Count some steps as done."""


def progress_bar(progress: bool | None, description: str, total: int | None, unit: str) -> Bar:
    """A bar if `progress`. None shows one after two seconds, in a terminal or a notebook."""
    if progress not in (None, True, False):
        raise TypeError(f"progress is {progress!r}, but must be True, False or None")
    if not (is_watched() if progress is None else progress):
        return Bar()
    from tqdm import tqdm

    delay = _BAR_DELAY_SECONDS if progress is None else 0
    return tqdm(desc=description, total=total, unit=unit, delay=delay, leave=bool(progress))


def require_executor(executor: Any) -> None:
    """Refuse anything but None or a `concurrent.futures.Executor` that is not about to fork."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, which the extra cdkf_tf[dask] installs, pass client.get_executor()"
        )
    # The standard pool has no public way to ask. Any other that forks is found by `_run_group`.
    context = getattr(executor, "_mp_context", None)
    started = getattr(executor, "_processes", None)
    if context is not None and context.get_start_method() == "fork" and not started:
        raise ForkError


def run_all(
    job: Callable[[Any], Any], items: Sequence[Any], executor: Executor | None, bar: Bar
) -> list[Any]:
    """Return `job(item)` for each item, or the exception that ended it."""
    results: list[Any] = [None] * len(items)
    with bar:
        if executor is None:
            for i, item in enumerate(items):
                results[i] = _attempt(functools.partial(job, item))
                bar.update()
            return results
        import cloudpickle

        payload = cloudpickle.dumps(job)
        cloudpickle.loads(payload)  # A job that cannot be rebuilt fails here, once.
        # A scheduler spends about as long on a task as a small fit takes, so many go in groups.
        size = min(1 + len(items) // _FEWEST_GROUPS, _LARGEST_GROUP)
        groups = [range(i, min(i + size, len(items))) for i in range(0, len(items), size)]
        futures = {
            executor.submit(_run_group, payload, [items[i] for i in group]): group
            for group in groups
        }
        try:
            for future in as_completed(futures):
                outcome = _attempt(future.result)
                if isinstance(outcome, ForkError):
                    raise outcome
                for position, i in enumerate(futures[future]):
                    results[i] = outcome[position] if isinstance(outcome, list) else outcome
                bar.update(len(futures[future]))
        finally:
            for future in futures:
                future.cancel()
    return results


def _attempt(function: Callable[[], Any]) -> Any:
    try:
        return function()
    except (Exception, CancelledError) as error:
        return error


def _run_group(payload: bytes, items: list[Any]) -> list[Any]:
    """Run on a worker, which keeps the job and so rebuilds its model only once."""
    if _forked_while_running:
        raise ForkError
    job = _rebuilt(payload)
    return [_attempt(functools.partial(job, item)) for item in items]


@functools.lru_cache(maxsize=4)
def _rebuilt(payload: bytes) -> Any:
    import cloudpickle

    return cloudpickle.loads(payload)
