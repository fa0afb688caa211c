"""Readings as they were written, in the form that the kernels take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings.families import FAMILIES
from cdkf_tf.kernels.readings.family import Family
from cdkf_tf.kernels.readings.outputs import Setting
from cdkf_tf.language.equations import READINGS, Distribution, Equations, distribution
from cdkf_tf.language.expressions import Expressions, Node
from cdkf_tf.language.places import Place
from cdkf_tf.language.scope import Scope
from cdkf_tf.language.syntax import parse_expression
from cdkf_tf.language.tokens import canonical
from cdkf_tf.support.arrays import Array

_ONE = np.float64(1)


class Sensing(NamedTuple):
    """Some readings. Its "states" are the signals, and after those the totals."""

    expressions: Expressions
    readings: tuple[Distribution, ...]
    rates: tuple[int, ...]
    """What each total integrates."""
    signals: int
    parameters: tuple[str, ...]
    reads_states: bool = False

    @classmethod
    def of(cls, equations: Equations) -> "Sensing":
        """The readings of a model's text, whose signals are its states."""
        names, states = tuple(equations.declaration.th), len(equations.states)
        return cls(equations.expressions, equations.readings, equations.rates, states, names, True)

    @classmethod
    def parse(cls, texts: Any, outputs: int, inputs: int, parameters: Sequence[str]) -> "Sensing":
        """From texts such as "poisson(exp(y0))", in a model's outputs, inputs and parameters."""
        texts = [texts] if isinstance(texts, str) else texts
        if not isinstance(texts, list | tuple) or {*map(type, texts)} != {str}:
            raise TypeError(
                'readings must be a text for each reading, such as ["poisson(exp(y0))"], in which '
                "y0, y1, … are the model's outputs and u0, u1, … its inputs"
            )
        start = Place(texts[0], 0, 0)
        leaves = {"t": Node("time")}
        for letter, kind, count in (("y", "state", outputs), ("u", "input", inputs)):
            leaves |= {f"{letter}{i}": Node(kind, (), i) for i in range(count)}
            leaves |= {letter: Node(kind, (), 0)} if count == 1 else {}
        for name in (name for name in parameters if canonical(name) in leaves):
            raise ValueError(f"in readings, {name} is a signal, so rename the parameter {name}")
        leaves |= {canonical(name): Node("parameter", (), name) for name in parameters}
        expressions = Expressions({}, start)
        names = {name: expressions.add(node, start) for name, node in leaves.items()}
        advice = "use the outputs y0, y1, …, the inputs u0, u1, …, t and the names in th"
        scope = Scope(expressions, names, (), advice, signals=outputs)
        found = tuple(distribution(parse_expression(one), READINGS, scope) for one in texts)
        return cls(expressions, found, tuple(scope.rates), outputs, tuple(parameters))

    def evaluate(
        self,
        wanted: Sequence[int],
        setting: Setting,
        signals: Sequence[Any] = (),
        given: Mapping[int, Any] | None = None,
    ) -> list[tf.Tensor]:
        """Some expressions, as tensors."""

        def read(node: Node) -> Any:
            if node.kind == "parameter":
                return setting.values[self.parameters.index(node.value)]
            if node.kind in ("time", "span"):
                return setting.t if node.kind == "time" else setting.span
            return (signals if node.kind == "state" else setting.u)[node.value]

        found = self.expressions.evaluate(wanted, read, tensors=True, given=given)
        return [tf.convert_to_tensor(one, tf.float64) for one in found]

    def predictors(self, inputs: int, values: Array) -> tuple[Array, Array, Array]:
        """Each reading's one linear feature: its slopes by the signals and inputs, and its offset.

        A total counts as its rate. NaN stands for what is not constant.
        """
        outputs, rows = self.outputs(), []

        def feature(output: Written, point: tf.Tensor) -> tf.Tensor:
            x, u = (tf.unstack(part) for part in tf.split(point, [self.signals, inputs]))
            setting = Setting(np.nan * _ONE, _ONE, u, values)
            return output.features(setting, [*x, *self.evaluate(self.rates, setting, x)])[0]

        for output in outputs:
            anywhere = tf.constant(np.full(self.signals + inputs, np.nan))
            rows.append(np.append(anywhere, np.nan))
            if output.link:
                with tf.GradientTape() as tape:
                    tape.watch(anywhere)
                    found = feature(output, anywhere)
                slopes = tape.gradient(found, anywhere, unconnected_gradients="zero")
                rows[-1] = np.append(slopes, feature(output, tf.zeros_like(anywhere)))
        H, D, offset = np.split(np.array(rows), [self.signals, self.signals + inputs], 1)
        return H, D, offset

    def outputs(self) -> tuple["Written", ...]:
        """An Output for each reading."""
        return tuple(Written(self, one, *_features(self.expressions, one)) for one in self.readings)


@dataclass(frozen=True, eq=False)
class Written:
    """See `Output`."""

    sensing: Sensing
    reading: Distribution
    positions: tuple[int, ...]
    """Of the features."""
    link: str | None

    @property
    def family(self) -> Family:
        return FAMILIES[self.reading.family]

    @property
    def is_summed(self) -> bool:
        states = states_in(self.sensing.expressions, self.reading.arguments)
        return any(self.sensing.expressions.nodes[i].value >= self.sensing.signals for i in states)

    def features(self, setting: Setting, signals: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        return self.sensing.evaluate(self.positions, setting, signals)

    def arguments(self, setting: Setting, features: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        given = dict(zip(self.positions, features, strict=True))
        return self.sensing.evaluate(self.reading.arguments, setting, (), given)


def states_in(expressions: Expressions, wanted: Sequence[int]) -> list[int]:
    """The positions of the states that some expressions rest on."""
    return [i for i in expressions.needed(wanted) if expressions.nodes[i].kind == "state"]


def _features(expressions: Expressions, reading: Distribution) -> tuple[tuple[int, ...], Any]:
    """As few linear functions of the states as carry all of their effect, and the link."""
    nodes = expressions.nodes
    linear: set[int] = set()

    def moving(parts: Sequence[int]) -> list[int]:
        return [part for part in parts if "state" in expressions.signals[part]]

    def is_scaled(position: int) -> bool:
        kind, parts, _ = nodes[position]
        return len(moving(parts)) == 1 and (kind == "*" or (kind == "/" and not moving(parts[1:])))

    used = moving(expressions.needed(reading.arguments))
    for position in used:
        kind, parts, _ = nodes[position]
        adds = kind in ("state", "negative", "+", "-") or (
            kind == "where" and not moving(parts[:1])
        )
        if (adds or is_scaled(position)) and linear.issuperset(moving(parts)):
            linear.add(position)

    location = reading.arguments[FAMILIES[reading.family].location]
    if moving(reading.arguments) == [location]:
        if location in linear:
            return (location,), "linear"
        while is_scaled(location):
            (location,) = moving(nodes[location].parts)
        if nodes[location].kind == "exp" and nodes[location].parts[0] in linear:
            return nodes[location].parts, "exp"

    feeding = [
        part for position in used if position not in linear for part in nodes[position].parts
    ]
    features = set()
    for position in linear.intersection([*reading.arguments, *feeding]):
        while len(moving(nodes[position].parts)) == 1:
            (position,) = moving(nodes[position].parts)
        features.add(position)
    states = states_in(expressions, reading.arguments)
    return tuple(sorted(features) if len(features) < len(states) else states), None
