"""A fault in the equations is named, with its line, a mark under it, and what to write."""

import re

import pytest

from cdkf_tf import ModelCheckWarning, Param, Record, from_equations

GOOD = ["dx = (u - rate * x) * dt + dw", "x(0) = 0", "y ~ normal(x, 0.1)"]


def text_with(line, new):
    return "\n".join([*GOOD[: line - 1], new, *GOOD[line:]])


# The line that is replaced or added, with «» around the place, and some words of the message.
FAULTS = [
    (1, "dx = (u - «rte» * x) * dt", "unknown name rte (did you mean rate?)"),
    (1, "dx = -rate * x * dt + «u»", "has no dt"),
    (1, "dx = «-rate * x»", "write dx = (...) * dt"),
    (1, "dx = -rate * x * dt * «dt»", "dt twice"),
    (1, "dx = -rate * x * dt * «dw»", "both dt and dw"),
    (1, "dx = rate * exp(«dt»)", "dt cannot stand here"),
    (1, "dx = rate / «dt»", "dt cannot stand here"),
    (1, "«dx/dt» = -rate * x", "multiply by dt"),
    (1, "x«'» = -rate * x", "no primes"),
    (1, "dx = np«.»exp(rate) * dt", "no attributes"),
    (1, "dx = rate * x«[»0] * dt", "no index"),
    (1, 'dx = «"»rate" * dt', "no strings"),
    (1, "dx = «open»(rate) * dt", "unknown function open"),
    (1, "dx = «__import__»(rate) * dt", "unknown function __import__"),
    (1, "dx = «ln»(rate) * dt", "did you mean log?"),
    (1, "dx = «rate»(x) * dt", "rate * (...)"),
    (1, "dx = «exp(rate, x)» * dt", "write exp(x)"),
    (1, "dx = 2«rate» * dt", "to multiply, write *"),
    (1, "dx = «(»rate * dt", "never closed"),
    (1, "dx = rate * dt«)»", "closes nothing"),
    (1, "dx = rate * dt + «*» dw", "missing"),
    (1, "dx = (rate «if» x else u) * dt", "where(condition, a, b)"),
    (1, "dx = rate * x«²» * dt", "x^2"),
    (1, "dx = rate * dt + «dW»", "write a noise as dw"),
    (1, "dx = rate * «y» * dt", "y is a reading"),
    (1, "dx = rate * «9^9^9» * dt", "must be finite"),
    (1, "dx = «x / (rate - 1)» * dt", "divides by zero at rate = 1"),
    (1, "dx = x * dt + «sqrt(-rate)» * dw", "nan at rate = 1"),
    (1, "dx = delayed(«x», rate) * dt", "only an input"),
    (1, "dx = (delayed(u, rate) + «u») * dt", "another dead time"),
    (4, "a = «x(0)»", "give its value a name"),
    (2, "x(0) = «u»", "cannot depend on u"),
    (2, "x(0) ~ «Normal(0, 1)»", "did you mean normal?"),
    (2, "x(0) ~ «normal(0)»", "write normal(mean, sd)"),
    (2, "«z»(0) = 0", "z has a start but is no state"),
    (3, "y ~ normal(x, «-1»)", "cannot be negative"),
    (3, "y ~ normal(x, sd«=»1)", "by position"),
    (3, "y ~ «x + 1»", "write normal(mean, sd)"),
    (3, "«u» ~ normal(x, 1)", "u is an input"),
    (4, "«dz» = -z * dt", "the state z has no start"),
    (4, "«dx» = dw", "already has an equation, in line 1"),
    (4, "«rate» = 2", "rate is a parameter"),
    (4, "a = «b» + 1\nb = 2 * a", "circle, a → b → a"),
    (4, "«+» dw", "continue the line before"),
]


@pytest.mark.parametrize(("line", "marked", "words"), FAULTS)
def test_a_fault_is_marked(line, marked, words):
    plain, start = re.sub("[«»]", "", marked), marked.index("«")
    with pytest.raises(ValueError, match=f"^line {line}: .*{re.escape(words)}") as caught:
        from_equations(text_with(line, plain), "u", {"rate": 1})
    mark = " " * start + "^" * (marked.index("»") - start - 1)
    assert str(caught.value).splitlines()[1:] == [f"    {plain.splitlines()[0]}", f"    {mark}"]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (GOOD, {}, "must be one text"),
        ("", {}, "no state"),
        (text_with(3, "y = x"), {}, "no reading"),
        (None, {"th": {"rate": 1, "spare": 2}}, r"spare is never used.*\n.*spare.*\n +\^{5}$"),
        (text_with(4, "a = 2 * b"), {"th": {"rate": 1, "b": 2}}, "line 4: .* b is never used by"),
        (None, {"th": [1]}, "th must be a dict"),
        (None, {"inputs": ["u", "rate"]}, "already an input"),
        (None, {"inputs": ["u", "t"]}, "already the time"),
        (None, {"inputs": ["u", "T (°C)"]}, "columns="),
        (None, {"inputs": 1}, "list of names"),
        (None, {"tables": {"f": abs}}, "pair of arrays"),
        (None, {"tables": {"f": ([0, 0], [1, 2])}}, r"in tables\['f'\]"),
        (None, {"x0_cov": 1}, "cannot take x0_cov="),
        (None, {"filter": "ukf"}, "pass linear=False"),
        (None, {"nonnegative": ["X"]}, "did you mean x"),
        (text_with(3, "y ~ normal(x^2, 1)"), {"linear": True}, "line 3: this is not linear"),
        ("dx = rate*x*u*dt\nx(0) ~ diffuse()\ny ~ normal(x, 1)", {}, r"rate\*x\*u in line 1"),
        ("dx = rate*x*dt\nx(0) ~ stationary()\ny ~ normal(x, 1)", {}, "line 2: .* die away"),
        ("#" * 100_001, {}, "limit of 100,000"),
        (text_with(4, "a = " + "(" * 101 + "1" + ")" * 101), {}, "limit of 100 deep"),
        (text_with(4, "a = " + "x + " * 1000 + "1"), {}, "limit of 2,000"),
        (text_with(4, "\n".join(f"a{i} = x/{i}.5+u/{i}.5" for i in range(3000))), {}, "10,000"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_other_faults(text, options, words):
    arguments = {"inputs": "u", "th": {"rate": 1}, **options}
    with pytest.raises((ValueError, TypeError), match=words):
        from_equations("\n".join(GOOD) if text is None else text, **arguments)


def test_a_fixed_parameter_may_serve_a_definition_alone():
    model = from_equations(text_with(4, "a = b"), "u", {"rate": 1, "b": Param(2, fixed=True)})
    assert model.names == ("rate",)


def test_definitions_that_double_cost_no_more_than_their_lines():
    lines = ["a0 = -rate * x", *(f"a{i + 1} = a{i} + a{i}" for i in range(60))]
    model = from_equations(text_with(1, "\n".join([*lines, "dx = a60 * dt"])), "u", {"rate": 1})
    assert model.to_statespace().A == -(2.0**60)


def test_later_messages_speak_in_the_equations_terms():
    text = "dS = -dt\ndG = k * log(S) * dt\nS(0) = S0\nG(0) = 2\ny ~ normal(G, 1 / k)"
    model, record = from_equations(text, th={"k": 1, "S0": -1}), Record([0, 1], None, [2, 2])
    with pytest.raises(ValueError, match=r"where S = -1, G = 2") as caught:
        model.loglik(record)
    assert "tf." not in str(caught.value)
    with pytest.raises(ValueError, match="a reading's variance holds NaN or infinity"):
        model.loglik(record, {"k": 0})
    with pytest.raises(ValueError, match="line 3: S is nonnegative, but starts at -1"):
        from_equations(text, th={"k": 1, "S0": -1}, nonnegative="S")


def test_so_do_the_remarks_of_a_fit():
    model = from_equations("dx = rate * x * dt\nx(0) = 1\ny ~ normal(x, 0.1)", th={"rate": 0.4})
    with pytest.warns(ModelCheckWarning, match="^The drift is not stable.* signs in the drift"):
        fit = model.fit(Record(range(4), None, [1, 1.6, 2.7, 4.5]))
    assert "Part of the model moves without noise" in fit.summary()
    assert not re.search(r"\bF\b", fit.summary())
