"""Expressions as one list of nodes, in which each refers to earlier ones by position.

Equal nodes are kept once. So a definition costs the same however often it is used, and no work on
an expression needs recursion.
"""

import copy
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.language.operations import COMPARISONS, OPERATIONS
from cdkf_tf.language.places import Place
from cdkf_tf.parameters.table import Table

MOST_NODES = 10_000
ZERO, ONE = 0, 1
"""The positions of those two numbers."""
SIGNALS = frozenset({"state", "input", "time", "span"})
# The operations that are not defined everywhere, and which argument decides that.
_PARTIAL = {"sqrt": 0, "log": 0, "^": 0, "/": 1}


class Node(NamedTuple):
    """A "number", a "table", one of the OPERATIONS, or a "parameter" or one of the SIGNALS."""

    kind: str
    parts: tuple[int, ...] = ()
    value: Any = None
    """The number, the name of the table or the parameter, or the signal's position."""


class Expressions:
    """All the expressions of one text."""

    def __init__(self, tables: Mapping[str, Table], place: Place) -> None:
        self.tables = tables
        self.nodes: list[Node] = []
        self.places: list[Place] = []
        """Where each node was first written."""
        self.signals: list[frozenset[str]] = []
        """Which kinds of signal each depends on."""
        self._positions: dict[Node, int] = {}
        self._partial: set[int] = set()
        """Those that may be undefined somewhere."""
        for value in (0.0, 1.0):
            self.number(value, place)

    def copy(self) -> "Expressions":
        """The same expressions, to which more can be added."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(part) for name, part in vars(self).items()})
        return other

    def add(self, node: Node, place: Place) -> int:
        """The position of a node, as it is."""
        if node not in self._positions:
            if len(self.nodes) >= MOST_NODES:
                raise place.error(
                    f"the equations pass the limit of {MOST_NODES:,} operations here: build a "
                    "model of that size from matrices or functions, with Model or NonlinearModel"
                )
            if self._critical(node) is not None or not self._partial.isdisjoint(node.parts):
                self._partial.add(len(self.nodes))
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
            self.places.append(place)
            own = SIGNALS & {node.kind}
            self.signals.append(own.union(*(self.signals[part] for part in node.parts)))
        return self._positions[node]

    def number(self, value: float, place: Place) -> int:
        """The position of a number."""
        if not np.isfinite(value):
            raise place.error(f"this comes to {value}, but every number must be finite: correct it")
        return self.add(Node("number", (), float(value)), place)

    def constant(self, position: int) -> float | None:
        """The value of an expression, if that is a plain number."""
        node = self.nodes[position]
        return node.value if node.kind == "number" else None

    def apply(self, kind: str, place: Place, *parts: int) -> int:
        """The position of an operation's result. A comparison gives 1 or 0."""
        values = [self.constant(part) for part in parts]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(float(OPERATIONS[kind].on_numbers(*values)), place)
        if kind in COMPARISONS:
            return self.add(Node("where", (self.add(Node(kind, parts), place), ONE, ZERO)), place)
        if kind == "where":
            return self._choice(place, *parts)
        if kind == "/" and parts[1] == ZERO:
            raise place.error("this divides by zero: correct it")
        simpler = self._simpler(kind, place, parts[0], parts[-1])
        return self.add(Node(kind, parts), place) if simpler is None else simpler

    def _choice(self, place: Place, condition: int, a: int, b: int) -> int:
        if a == b or self.constant(condition) is not None:
            return b if condition == ZERO else a
        node = self.nodes[condition]
        if node.kind not in COMPARISONS:
            if node.kind != "where" or node.parts[1:] != (ONE, ZERO):
                node = self.nodes[self.apply("!=", place, condition, ZERO)]
            condition = node.parts[0]
        return self.add(Node("where", (condition, a, b)), place)

    def _critical(self, node: Node) -> int | None:
        """Which of its arguments may leave a node undefined, at some values of the parameters."""
        i = _PARTIAL.get(node.kind)
        if i is None or self.signals[node.parts[i]]:
            return None
        return i if self.constant(node.parts[i]) is None else None

    def choose(self, place: Place, condition: int, a: int, b: int) -> int:
        """A written `where`. The branch that is not taken may be undefined, as a root below zero.

        Its NaN would still reach the gradient, as 0 × NaN. So there it is given harmless arguments.
        Where signals decide, the nonlinear engine sees to that itself.
        """
        if self.constant(condition) is None and not self.signals[condition]:
            a = self._guarded(a, lambda one: self._choice(place, condition, one, ONE))
            b = self._guarded(b, lambda one: self._choice(place, condition, ONE, one))
        return self._choice(place, condition, a, b)

    def _guarded(self, branch: int, guard: Callable[[int], int]) -> int:
        new: dict[int, int] = {}
        for position in self.needed([branch], within=self._partial):
            node = self.nodes[position]
            parts, i = [new.get(part, part) for part in node.parts], self._critical(node)
            if i is not None:
                parts[i] = guard(parts[i])
            new[position] = self.add(node._replace(parts=tuple(parts)), self.places[position])
        return new.get(branch, branch)

    def _simpler(self, kind: str, place: Place, a: int, b: int) -> int | None:
        """The same number in fewer operations, as someone would write a matrix's entry by hand."""
        minus_a, minus_b = self._negated(a, place), self._negated(b, place)
        if (kind in ("+", "-") and b == ZERO) or (kind in ("*", "/", "^") and b == ONE):
            return a
        if (kind, a) in (("+", ZERO), ("*", ONE)):
            return b
        if kind in ("*", "/") and ZERO in (a, b):
            return ZERO
        if kind == "negative":
            return minus_a
        if kind == "-" and a == ZERO:
            return self.apply("negative", place, b)
        if kind in ("+", "-") and minus_b is not None:
            return self.apply("-" if kind == "+" else "+", place, a, minus_b)
        # With its sign outside, a product is shared by the entries that differ only in sign.
        if kind in ("*", "/") and minus_a is not None:
            return self.apply("negative", place, self.apply(kind, place, minus_a, b))
        if kind in ("*", "/") and minus_b is not None:
            return self.apply("negative", place, self.apply(kind, place, a, minus_b))
        if kind == "^" and self.constant(b) == 2:
            return self.apply("square", place, a)
        if kind == "^" and self.constant(b) == 3:  # A general power is many times slower.
            return self.apply("*", place, self.apply("square", place, a), a)
        return None

    def _negated(self, position: int, place: Place) -> int | None:
        """What follows the minus sign of an expression that has one."""
        node = self.nodes[position]
        if node.kind == "number" and node.value < 0:
            return self.number(-node.value, place)
        return node.parts[0] if node.kind == "negative" else None

    def look_up(self, table: str, place: Place, at: int) -> int:
        """The position of a table's value."""
        value = self.constant(at)
        if value is None:
            return self.add(Node("table", (at,), table), place)
        with np.errstate(all="ignore"):
            return self.number(self.tables[table](value), place)

    def needed(self, wanted: Iterable[int], within: Container[int] | None = None) -> list[int]:
        """These nodes and all that they rest on, in order."""
        found, waiting = set(), list(wanted)
        while waiting:
            position = waiting.pop()
            if position not in found and (within is None or position in within):
                found.add(position)
                waiting += self.nodes[position].parts
        return sorted(found)

    def evaluate(
        self,
        wanted: Sequence[int],
        read: Callable[[Node], Any],
        *,
        tensors: bool,
        given: Mapping[int, Any] | None = None,
    ) -> list[Any]:
        """Compute some expressions. `read` gives the value of a parameter or a signal.

        `given` holds the values of some positions, which are then not computed.
        """
        values = dict(given or {})
        rest = set(range(len(self.nodes))).difference(values) if values else None
        for position in self.needed(wanted, rest):
            node = self.nodes[position]
            parts = [values[part] for part in node.parts]
            if node.kind == "number":
                values[position] = np.float64(node.value)
            elif node.kind == "table":
                values[position] = self.tables[node.value](*parts)
            elif parts:
                operation = OPERATIONS[node.kind]
                values[position] = (operation.on_tensors if tensors else operation.on_numbers)(
                    *parts
                )
            else:
                values[position] = read(node)
        return [values[position] for position in wanted]
