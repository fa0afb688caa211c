"""Find out whether equations are linear in the states and inputs, and their coefficients if so."""

from collections.abc import Sequence
from typing import NamedTuple

from cdkf_tf.language.equations import Equations
from cdkf_tf.language.expressions import ONE, ZERO, Expressions
from cdkf_tf.language.places import Place

Form = dict[tuple[str, int], int]
"""The coefficient of each ("state", i) and ("input", j), and of CONSTANT. None of them is 0."""
CONSTANT = ("constant", 0)


class Linear(NamedTuple):
    """The drift of each state, and the mean of each reading."""

    drift: list[Form]
    means: list[Form]


class Obstacle(NamedTuple):
    """What keeps some equations from being linear."""

    place: Place
    cause: str


def coefficients(equations: Equations) -> Linear | Obstacle:
    """The equations as sums. Their coefficients are added to the equations' expressions."""
    means, sds = zip(*(reading.arguments for reading in equations.readings), strict=True)
    return _linear(equations, means, sds)


def dynamics(equations: Equations) -> Linear | Obstacle:
    """The same whatever the readings. What a total sums counts, and the means are the states."""
    found, states = _linear(equations, equations.rates, ()), range(len(equations.states))
    if isinstance(found, Obstacle):
        return found
    return found._replace(means=[{("state", i): ONE} for i in states])


def _linear(equations: Equations, means: Sequence[int], sds: Sequence[int]) -> Linear | Obstacle:
    expressions, n = equations.expressions, len(equations.drift)
    forms = forms_of(expressions, [*equations.drift, *means])
    if isinstance(forms, Obstacle):
        return forms
    for size in (*(size for row in equations.noise for size in row), *sds):
        if expressions.signals[size]:
            return Obstacle(expressions.places[size], "makes the size of a noise vary")
    return Linear(forms[:n], forms[n:])


def forms_of(expressions: Expressions, wanted: Sequence[int]) -> list[Form] | Obstacle:
    """Some expressions as sums."""
    forms: dict[int, Form] = {}

    def form_of(position: int) -> Form:
        return forms.get(position, {CONSTANT: position} if position != ZERO else {})

    for position in expressions.needed(wanted):
        if expressions.signals[position]:
            parts = list(map(form_of, expressions.nodes[position].parts))
            form = _form(expressions, position, parts)
            if form is None:
                timed = expressions.nodes[position].kind == "time"
                cause = "depends on t" if timed else "is not linear in the states and inputs"
                return Obstacle(expressions.places[position], cause)
            forms[position] = {key: one for key, one in form.items() if one != ZERO}
    return list(map(form_of, wanted))


def _form(expressions: Expressions, position: int, parts: list[Form]) -> Form | None:
    node, place = expressions.nodes[position], expressions.places[position]
    fixed = [not expressions.signals[part] for part in node.parts]

    def apply(*arguments: int) -> int:
        return expressions.apply(node.kind, place, *arguments)

    if node.kind in ("state", "input"):
        return {(node.kind, node.value): ONE}
    if node.kind == "negative":
        return {key: apply(one) for key, one in parts[0].items()}
    if node.kind in ("+", "-"):
        return parts[0] | {key: apply(parts[0].get(key, ZERO), b) for key, b in parts[1].items()}
    if node.kind in ("*", "/") and fixed[1]:
        return {key: apply(one, node.parts[1]) for key, one in parts[0].items()}
    if node.kind == "*" and fixed[0]:
        return {key: apply(node.parts[0], one) for key, one in parts[1].items()}
    if node.kind == "where" and fixed[0]:
        _, a, b = parts
        return {key: apply(node.parts[0], a.get(key, ZERO), b.get(key, ZERO)) for key in a | b}
    return None
