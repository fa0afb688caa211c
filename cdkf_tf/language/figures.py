"""A text as a function of the parameters, for `derive`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cdkf_tf.language.equations import Equations
from cdkf_tf.language.expressions import Expressions, Node
from cdkf_tf.language.places import Place
from cdkf_tf.language.scope import Scope
from cdkf_tf.language.syntax import names_in, parse_expression
from cdkf_tf.language.tokens import canonical


def as_function(
    given: Any, parameters: Sequence[str], equations: Equations | None
) -> tuple[Callable[[Any], Any], tuple[str, ...] | None]:
    """A function for a text or a list of texts, with their labels. Anything else passes through."""
    texts = list(given) if isinstance(given, list | tuple) else [given]
    if not texts or not all(isinstance(text, str) for text in texts):
        return given, None
    start = Place(texts[0], 0, 0)
    expressions = Expressions({}, start) if equations is None else equations.expressions.copy()
    names = {
        canonical(name): expressions.add(Node("parameter", (), name), start) for name in parameters
    }
    changing = set()
    if equations is not None:
        changing = {"t", *equations.states, *map(canonical, equations.declaration.inputs)}
        for name, position in equations.definitions.items():
            if expressions.signals[position]:
                changing.add(name)
            else:
                names[name] = position
    scope = Scope(expressions, names, (), "use the model's parameters and definitions")
    wanted = []
    for term in map(parse_expression, texts):
        for used in (used for used in names_in(term) if used.word in changing):
            raise used.place.error(
                f"{used.word} changes with time, but derive gives one number: use the parameters, "
                "and definitions that rest on them alone"
            )
        wanted.append(scope.value(term))

    def function(values: Any) -> Any:
        with np.errstate(all="ignore"):
            found = expressions.evaluate(wanted, lambda node: values[node.value], tensors=False)
        return found[0] if isinstance(given, str) else found

    return function, tuple(" ".join(text.split()) for text in texts)
