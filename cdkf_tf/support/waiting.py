"""Keep the user informed, and in control, while kernels are traced and compiled."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import TypeVar

from cdkf_tf.support.errors import muted

Result = TypeVar("Result")

_NOTICE = "Compiling for this shape of model and data..."
_PATIENCE = 0.5
"""Seconds. Loading a kernel from the cache takes less, and compiling one takes more."""

_progress: ContextVar[bool | None] = ContextVar("progress", default=None)
_spare_work: ContextVar[Callable[[], None] | None] = ContextVar("spare work", default=None)


def is_watched() -> bool:
    """Whether a terminal or a notebook shows what is written to standard error."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def announcing(progress: bool | None) -> Iterator[None]:
    """Within this, say when compiling: always, never, or for None only if someone is watching."""
    token = _progress.set(progress)
    try:
        yield
    finally:
        _progress.reset(token)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Show a line that says so, and take it away afterwards."""
    progress = _progress.get()
    if not (is_watched() if progress is None else progress):
        yield
        return
    from tqdm import tqdm

    # As a bar, it takes a line of its own below any other.
    with tqdm(desc=_NOTICE, bar_format="{desc}", leave=False), announcing(False):
        yield


def interruptibly(work: Callable[[], Result]) -> Result:
    """Return `work()`, done in another thread, which finishes it even after Ctrl-C.

    Python cannot act on a signal while XLA compiles, and an import that is cut short stays broken.
    """
    return _awaited(_started(work))


@contextlib.contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` in another thread during the block, and then wait for it."""

    def quietly() -> None:
        with announcing(False):
            work()

    outcome = _started(quietly)
    yield
    _awaited(outcome)


@contextlib.contextmanager
def if_kept_waiting(work: Callable[[], object]) -> Iterator[None]:
    """If the block has to wait for the compiler, do `work` meanwhile, for what that compiles.

    Its warnings and its errors are dropped. The block's end waits for it.
    """
    outcomes: list[Future[None]] = []

    def unheard() -> None:
        with announcing(False), muted(), contextlib.suppress(Exception):
            work()

    def begin() -> None:
        if not outcomes:
            outcomes.append(_started(unheard))

    token = _spare_work.set(begin)
    try:
        yield
    finally:
        _spare_work.reset(token)
    for outcome in outcomes:
        _awaited(outcome)


def _started(work: Callable[[], Result]) -> Future[Result]:
    outcome: Future[Result] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, name="cdkf_tf compiler").start()
    return outcome


def _awaited(outcome: Future[Result]) -> Result:
    if not wait([outcome], _PATIENCE).done:
        if (begin := _spare_work.get()) is not None:
            begin()
        with compiling():
            while not wait([outcome], _PATIENCE).done:  # On Windows an endless wait is deaf.
                pass
    return outcome.result()
