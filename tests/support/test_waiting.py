"""The line that says when kernels are compiling, and Ctrl-C."""

import gc
import os
import signal
import threading
import warnings

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf.runtime import executables
from cdkf_tf.runtime.compilation import compiled, in_one_loop, pullback
from cdkf_tf.support import waiting
from cdkf_tf.support.errors import PrecisionWarning, warn

X = np.array([0.3, -1.2])


@pytest.mark.parametrize(
    ("progress", "watched", "says"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_compiling_is_announced_only_to_those_who_want_it(
    monkeypatch, capsys, progress, watched, says
):
    monkeypatch.setattr(waiting, "is_watched", lambda: watched)
    kernel = compiled(lambda x: 2 * x)
    with waiting.announcing(progress):
        kernel(X)
        assert ("Compiling" in capsys.readouterr().err) == says
        kernel(X)
        assert capsys.readouterr() == ("", "")


def test_an_interrupted_trace_leaves_everything_usable():
    interrupts = [KeyboardInterrupt()]

    def sine(x):
        if interrupts:
            raise interrupts.pop()
        return tf.sin(x)

    @compiled
    def cosine(x, one):
        return in_one_loop(lambda x: pullback(sine, x, tf.ones_like(x)), x, one)

    with pytest.raises(KeyboardInterrupt):
        cosine(X, 1)
    assert tf.executing_eagerly()
    assert gc.isenabled()
    assert_allclose(cosine(X, 1), np.cos(X), rtol=1e-14)


def test_ctrl_c_does_not_wait_for_the_compiler(monkeypatch):
    released, finished = threading.Event(), threading.Event()

    def last_step_of_a_first_run():
        monkeypatch.undo()
        os.kill(os.getpid(), signal.SIGINT)
        released.wait(60)
        finished.set()

    monkeypatch.setattr(executables, "collect", last_step_of_a_first_run)
    kernel = compiled(lambda x: 3 * x)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            kernel(X)
        assert not finished.is_set()
    finally:
        released.set()
        signal.signal(signal.SIGINT, previous)
    assert_allclose(kernel(X), 3 * X)


@pytest.mark.parametrize("is_slow", [False, True])
def test_spare_work_runs_once_and_unheard_and_only_during_a_wait(monkeypatch, is_slow):
    monkeypatch.setattr(waiting, "_PATIENCE", 0.01)
    runs, begun = [], threading.Event()

    def spare():
        runs.append(threading.current_thread())
        begun.set()
        warn("of a point that nobody asked for", PrecisionWarning)
        runs.append("went on")
        raise ValueError

    with warnings.catch_warnings(action="error"), waiting.if_kept_waiting(spare):
        for _ in range(2 * is_slow):
            assert waiting.interruptibly(lambda: begun.wait(60))
    assert runs[1:] == ["went on"] * is_slow and threading.current_thread() not in runs
