"""Run independent tasks, here or on an executor, behind a progress bar."""

import functools
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, as_completed
from typing import Any

import cloudpickle
from tqdm import tqdm

from cdkf_tf.support.compilation import Cache

_JOBS = Cache(4)
_LARGEST_GROUP = 10


def progress_bar(progress: bool | None, description: str, total: int | None, unit: str) -> tqdm:
    """A bar if `progress`. None shows one after two seconds, in a terminal or a notebook."""
    if progress not in (None, True, False):
        raise TypeError(f"progress is {progress!r}, but must be True, False or None")
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        disable=not (watched if progress is None else progress),
        delay=2 if progress is None else 0,
        leave=bool(progress),
    )


def require_executor(executor: Any) -> None:
    """Refuse anything but None or a `concurrent.futures.Executor`."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, which the extra cdkf_tf[dask] installs, pass client.get_executor()"
        )


def run_all(
    job: Callable[[Any], Any], items: Sequence[Any], executor: Executor | None, bar: tqdm
) -> list[Any]:
    """Return `job(item)` for each item, or the exception that ended it."""
    results: list[Any] = [None] * len(items)
    with bar:
        if executor is None:
            for i, item in enumerate(items):
                results[i] = _attempt(functools.partial(job, item))
                bar.update()
            return results
        payload = cloudpickle.dumps(job)
        cloudpickle.loads(payload)  # A job that cannot be rebuilt fails here, once.
        # A scheduler spends about as long on a task as a small fit takes, so many go in groups.
        size = min(1 + len(items) // 100, _LARGEST_GROUP)
        groups = [range(i, min(i + size, len(items))) for i in range(0, len(items), size)]
        futures = {
            executor.submit(_run_group, payload, [items[i] for i in group]): group
            for group in groups
        }
        try:
            for future in as_completed(futures):
                outcome = _attempt(future.result)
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
    """Run on a worker, which keeps the job and so traces its model only once."""
    job = _JOBS.get(payload, lambda: cloudpickle.loads(payload))
    return [_attempt(functools.partial(job, item)) for item in items]
