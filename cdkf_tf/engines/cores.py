"""Share calls of compiled code among the processor's cores. Python's lock is free during them."""

import contextvars
import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import tensorflow as tf

from cdkf_tf.runtime.compilation import current_device
from cdkf_tf.support import waiting

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each call holds its own buffers, and Python's part of the calls cannot be shared.
_MOST_THREADS = 8


@functools.cache
def count() -> int:
    """How many calls run at once: TensorFlow's `inter_op` threads if set, or the usable cores."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = tf.config.threading.get_inter_op_parallelism_threads()
    return min(chosen if chosen > 0 else usable or 1, _MOST_THREADS)


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count() - 1, "cdkf_tf")


def share(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `function` of each item. This thread works too, so busy helpers never hold it up."""
    threads = min(len(items), count())
    if threads < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    left, device = deque(enumerate(items)), current_device()

    def work() -> None:
        while True:
            try:
                i, item = left.popleft()
            except IndexError:
                return
            results[i] = function(item)

    def help_out() -> None:
        with tf.device(device), waiting.announcing(False):
            work()

    helping = [
        _helpers().submit(contextvars.copy_context().run, help_out) for _ in range(threads - 1)
    ]
    try:
        work()
    finally:
        left.clear()
    for future in helping:
        if not future.cancel():
            future.result()
    return results
