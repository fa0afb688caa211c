"""Traced functions: their gradients across compiled code, and their copies."""

import copy
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf.runtime import programs
from cdkf_tf.runtime.compilation import Graph, compiled, with_gradient

X = np.array([0.3, -1.2])


class Pair(NamedTuple):
    value: Any
    rest: Any


def derivatives(function, order):
    """The elementwise derivatives of `function` at X, from the zeroth on, taken in a graph."""

    def at(x, order):
        if order == 0:
            return function(x)
        with tf.GradientTape() as tape:
            tape.watch(x)
            lower = at(x, order - 1)
        return tape.gradient(lower, x)

    return Graph(lambda x: [at(x, k) for k in range(order + 1)], (X,), jit=False)(X)


def test_a_copy_is_the_function_as_it_was_traced_and_has_its_derivatives():
    scale = [2.0]
    weights = tf.constant(np.full(200, 0.005))  # Large enough to be captured, not written in.
    inner = Graph(tf.sin, (X,), jit=False)

    def function(x):
        cube = tf.cond(x[0] > 0, lambda: x**3, lambda: x)
        return Pair(scale[0] * tf.reduce_sum(weights) * inner(x) + cube, {"none": None, "x": x})

    graph = Graph(function, (X,), jit=False)
    scale[0] = 5.0
    twin = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(graph))))
    assert twin.outputs == graph.outputs
    assert twin(X).rest["none"] is None
    assert_allclose(twin(X).rest["x"], X)
    expected = [2 * np.sin(X) + X**3, 2 * np.cos(X) + 3 * X**2, -2 * np.sin(X) + 6 * X]
    assert_allclose(derivatives(lambda x: twin(x).value, 2), expected, rtol=1e-13)
    assert copy.deepcopy(graph) is graph


def test_a_copy_keeps_a_gradient_written_in_python_or_refuses_to_run():
    scale = [2.0]

    def function(x):
        return with_gradient(lambda x: (scale[0] * x, lambda by: 7 * by), x)

    graph = Graph(function, (X,), jit=False)
    twin = pickle.loads(cloudpickle.dumps(graph))
    assert_allclose(derivatives(twin, 1), [2 * X, [7, 7]])
    scale[0] = 5.0
    with pytest.raises(ValueError, match="changed after the model was built"):
        pickle.loads(cloudpickle.dumps(graph))(X)


def test_compiled_kernels_call_and_differentiate_each_other():
    @compiled
    def power(x, n):
        return x ** tf.cast(n, tf.float64), n

    @compiled
    def outer(x):
        return tf.sin(power(x, 2)[0])

    expected = [np.sin(X**2), 2 * X * np.cos(X**2), 2 * np.cos(X**2) - 4 * X**2 * np.sin(X**2)]
    assert_allclose(derivatives(outer, 2), expected, rtol=1e-13)
    x = tf.constant(X)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = outer(x)
    assert_allclose(tape.gradient(y, x), expected[1], rtol=1e-13)


def test_a_function_is_named_by_what_it_computes():
    def name(factor):
        def function(x):
            return tf.while_loop(lambda x: x[0] < 9, lambda x: [factor * x], [x])

        return programs.freeze(tf.function(function).get_concrete_function(tf.constant(X))).name

    assert name(2.0) == name(2.0) != name(2.0 + 1e-15)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, n: (tf.size(x), x), [2, *X]),
        (lambda x, n: (tf.reduce_sum(tf.tile(x, [n])),), [3 * X.sum()]),
        (lambda x, n: (tf.reduce_mean(tf.boolean_mask(x, x > 0)),), [0.3]),
        (lambda x, n: (x[:0], x), X),
    ],
    ids=["a constant result", "a shape from a value", "a varying shape", "an empty result"],
)
def test_what_xla_treats_specially_still_runs(function, expected):
    results = compiled(function)(X, 3)
    assert_allclose(np.concatenate([np.ravel(result) for result in results]), expected)


def test_clearing_up_after_dead_graphs_disturbs_no_thread_and_no_random_stream(monkeypatch):
    cleared, forget = [], programs.forget_calls
    monkeypatch.setattr(programs, "forget_calls", lambda: cleared.append(forget()))
    living = Graph(tf.sin, (X,), jit=False)
    draws = [float(tf.random.uniform((), seed=1))]

    def work(k):
        for _ in range(20):
            assert_allclose(Graph(lambda x: k * x, (X,), jit=False)(X), k * X)
            assert_allclose(living(X), np.sin(X))

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, [1.0, 2.0, 3.0]))
    gc.collect()
    work(4.0)
    draws.append(float(tf.random.uniform((), seed=1)))
    assert cleared and draws[0] != draws[1]
