"""Random equations against the same models as callables, and random damage to texts and files."""

import contextlib
import operator
import os
import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import cdkf_tf
from cdkf_tf import CdkfWarning, Model, NonlinearModel, Record, from_equations
from tests.data import test_read
from tests.language.test_models import HOUSE, VALUES

TH = {"a": 0.7, "lambda": 1.3, "τ": 0.4}
_RANDOM = np.random.default_rng(0)
RECORD = Record([0, 0.2, 0.25, 0.7, 1], _RANDOM.normal(size=(1, 5)), _RANDOM.normal(size=(2, 5)))
SIGNS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
# Each keeps its argument within its domain, and its value moderate.
CALLS = {
    "-{}": operator.neg,
    "sin({})": tf.sin,
    "cos({})^3": lambda z: tf.cos(z) ** 3,
    "tanh({})**2": lambda z: tf.tanh(z) ** 2,
    "exp(-({})^2)": lambda z: tf.exp(-(z**2)),
    "log(1 + softplus({}))": lambda z: tf.math.log(1 + tf.math.log(1 + tf.exp(z))),
    "sqrt(logistic({}))": lambda z: (1 + tf.exp(-z)) ** -0.5,
    "2^cos({})": lambda z: 2 ** tf.cos(z),
    "atan2({}, 2)": lambda z: tf.atan(z / 2),
}


class Writer:
    """Draws an expression both as text and as a function of the names, which shares no code."""

    def __init__(self, seed):
        self.random, self.definitions = np.random.default_rng(seed), []

    def pick(self, options):
        return list(options)[self.random.integers(len(options))]

    def expression(self, names, depth):
        kind = self.pick(["leaf"] if depth == 0 else ["call", "sign", "sign", "ratio", "define"])
        if kind == "leaf":
            leaf = self.pick([*names, *names, 0, 1, 2.5])
            return str(leaf), lambda v: v[leaf] if leaf in names else tf.constant(leaf, tf.float64)
        (a, f), (b, g) = (self.expression(names, depth - 1) for _ in range(2))
        if kind == "call":
            form = self.pick(CALLS)
            return f"({form.format(a)})", lambda v: CALLS[form](f(v))
        if kind == "ratio":
            return f"({a} / (1 + {b}^2))", lambda v: f(v) / (1 + g(v) ** 2)
        if kind == "sign":
            sign = self.pick(SIGNS)
            return f"({a} {sign} {b})", lambda v: SIGNS[sign](f(v), g(v))
        self.definitions.append(f"k{len(self.definitions)} = {a}")
        return f"k{len(self.definitions) - 1}", f

    def linear(self, depth):
        """A sum of the states, the input and a constant, with its factors anywhere in it."""
        if depth == 0:
            leaf = self.pick(["x", "z", "x", "z", "u", "1"])
            return leaf, lambda v: v[leaf]
        (a, f), (b, g), (c, h) = self.linear(depth - 1), self.linear(depth - 1), self.fixed()
        return self.pick(
            [
                (f"({a} + {c} * {b})", lambda v: f(v) + h(v) * g(v)),
                (f"(({a} - {b}) / (2 + {c}^2))", lambda v: (f(v) - g(v)) / (2 + h(v) ** 2)),
                (f"(-{a} * {c} - -{b})", lambda v: g(v) - f(v) * h(v)),
                (f"where({c} > 0.31, {a}, {b})", lambda v: tf.where(h(v) > 0.31, f(v), g(v))),
            ]
        )

    def fixed(self):
        return self.expression(TH, 2)

    def model(self, rates, means, noises):
        """The text, with its definitions anywhere, and the functions of the start."""
        start = [self.fixed() for _ in range(2)]
        (dx, dz), (y1, y2), (g1, g2) = ([text for text, _ in two] for two in (rates, means, noises))
        lines = [
            f"dx = {dx} * dt + {g1} * dw1",
            f"dz = (dt * {dz} - dw2 / 2) - dw1 * {g2}",
            f"y1 ~ normal({y1}, a)",
            f"y2 ~ normal({y2}, lambda * τ)",
        ]
        starts = [f"x(0) = {start[0][0]}", f"z(0) ~ normal({start[1][0]}, τ)"]
        for line in starts + self.definitions:
            lines.insert(self.random.integers(len(lines) + 1), line)
        return from_equations("\n".join(lines), "u", TH), {
            "x0_mean": lambda th: [f(th) for _, f in start],
            "x0_cov": lambda th: [[0, 0], [0, th["τ"] ** 2]],
            "w_cov": 1,
            "v_cov": lambda th: [[th.a**2, 0], [0, (th["lambda"] * th["τ"]) ** 2]],
            "th": TH,
        }


def named(th, t=0.0, x=0.0, z=0.0, u=0.0, one=0.0):
    signals = {"t": t, "x": x, "z": z, "u": u, "1": one}
    signals = {name: tf.convert_to_tensor(one, tf.float64) for name, one in signals.items()}
    return {name: th[name] for name in TH} | signals


def assert_same(ours, theirs):
    for a, b in zip(ours.loglik_and_grad(RECORD), theirs.loglik_and_grad(RECORD), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_linear_equations(seed):
    writer = Writer(seed)
    rates, means = ([writer.linear(depth) for _ in range(2)] for depth in (3, 2))
    noises = [writer.fixed() for _ in range(2)]
    model, shared = writer.model(rates, means, noises)

    def columns(rows, *names):
        return lambda th: [[f(named(th, **{name: 1.0})) for name in names] for _, f in rows]

    by_hand = Model(
        F=columns(rates, "x", "z"),
        C=columns(rates, "u"),
        forcing=columns(rates, "one"),
        G=lambda th: [[noises[0][1](th), 0], [-noises[1][1](th), -0.5]],
        H=columns(means, "x", "z"),
        D=columns(means, "u"),
        y_offset=columns(means, "one"),
        **shared,
    )
    assert type(model) is Model
    assert_same(model, by_hand)


@pytest.mark.parametrize("seed", range(2))
def test_nonlinear_equations(seed):
    writer = Writer(seed)
    rates, means, noises = (
        [writer.expression([*TH, "x", "z", "x", "z", "u", "t"], depth) for _ in range(2)]
        for depth in (3, 2, 2)
    )
    model, shared = writer.model(rates, means, noises)

    def function(rows):
        return lambda t, x, u, th: [f(named(th, t, x[0], x[1], u[0])) for _, f in rows]

    def G(t, x, u, th):
        first, second = function(noises)(t, x, u, th)
        return [[first, 0], [-second, -0.5]]

    assert type(model) is NonlinearModel
    assert_same(model, NonlinearModel(function(rates), function(means), G, **shared))


@contextlib.contextmanager
def only_our_errors():
    """Any error must be a ValueError from one of our own `raise` lines, in under 200 MB."""
    tracemalloc.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CdkfWarning)
            yield
    except ValueError as error:
        last = pytest.ExceptionInfo.from_exception(error).traceback[-1]
        assert Path(cdkf_tf.__file__).parent in Path(last.path).parents
        assert "raise" in str(last.statement)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2e8


def damaged(parts, strangers):
    """Some of the parts replaced, removed, or with others put before them."""
    edit = st.tuples(
        st.integers(0, len(parts) - 1), st.integers(0, 2), st.lists(strangers, max_size=3)
    )

    def apply(edits):
        changed = list(parts)
        for at, count, new in edits:
            changed[at : at + count] = new
        return parts[0][:0].join(changed)

    return st.lists(edit, min_size=1, max_size=3).map(apply)


WORDS = re.findall(r"\w+|\s+|.", HOUSE)
OTHER_WORDS = [
    *("^", "**", "%", "//", "<", "==", ",", "0", "1e400", "1e-400", "t", "pi", "dw", "lambda"),
    *("sqrt(", "where(", "min(", "delayed(", "stationary()", "diffuse()", "*Ti", "/Ta", "^Ci"),
]
TEXTS = damaged(WORDS, st.sampled_from(WORDS + OTHER_WORDS) | st.text(max_size=2))
CELLS = [b",", b";", b'"', b"\n", b"\r", b"\t", b" ", b"-", b":", b"/", b".", b"e", b"9" * 30, b"#"]
FILES = st.sampled_from(
    [one.encode() if isinstance(one, str) else one for one in test_read.SAVED.values()]
).flatmap(
    lambda content: damaged(
        re.findall(rb"\w+|.", content, re.DOTALL), st.sampled_from(CELLS) | st.binary(max_size=2)
    )
)
# The cap, in milliseconds, is a hundred times what an example takes: only a runaway reaches it.
FUZZ = settings(max_examples=int(os.environ.get("CDKF_TF_FUZZ", 250)), deadline=30_000)


@FUZZ
@given(TEXTS | st.text())
def test_any_text_gives_a_model_or_our_error(text):
    with only_our_errors():
        model = from_equations(text, ["Ta", "Ph"], VALUES)
        assert model.states and model._repr_latex_().count("{") == model._repr_latex_().count("}")


@FUZZ
@given(FILES | st.binary(), st.sampled_from([{}, {"by": "note"}, {"fill": True}, {"t": None}]))
def test_any_file_gives_a_record_or_our_error(content, options):
    with only_our_errors():
        found = test_read.read(content, **options)
        assert isinstance(found[0] if "by" in options else found, Record)
