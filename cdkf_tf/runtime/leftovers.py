"""Free what TensorFlow keeps of a graph that has run, about a megabyte, once the graph is gone."""

import threading
import weakref

from cdkf_tf.runtime import programs

# TensorFlow can only forget all calls at once, and sets up the living graphs' again on their next.
_AT_A_TIME = 8


class Leftovers:
    """Enter it around each run. Calls must not be forgotten while another thread is making one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = self._gone = 0

    def __enter__(self) -> None:
        with self._lock:
            self._running += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running -= 1

    def admit(self, graph: object) -> None:
        """Take note of a graph before its first run, and clear up after earlier ones."""
        weakref.finalize(graph, self._count_gone)
        with self._lock:
            if self._gone >= _AT_A_TIME and not self._running:
                self._gone = 0
                programs.forget_calls()

    def _count_gone(self) -> None:
        # Without the lock, since the garbage collector may call this in a thread that holds it.
        self._gone += 1


LEFTOVERS = Leftovers()
