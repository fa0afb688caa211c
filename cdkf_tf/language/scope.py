"""Give written terms their meaning: look up the names, and part a line by dt and its noises."""

import functools
import itertools
import math
from collections.abc import Collection, Iterable

from cdkf_tf.kernels.readings.families import FAMILIES
from cdkf_tf.language.expressions import ONE, ZERO, Expressions, Node
from cdkf_tf.language.operations import FUNCTIONS, SUMS
from cdkf_tf.language.places import Place, nearest
from cdkf_tf.language.syntax import Term, fold

Parts = dict[str, int]
"""A sum: the factor of "dt" and of each noise, or else the whole value under PLAIN."""
PLAIN = ""
NO_DT = "this term has no dt: multiply it by dt, or by a noise such as dw1"
_OTHER_NAMES = {"ln": "log", "sigmoid": "logistic", "expit": "logistic", "ifelse": "where"}


class Scope:
    """The names that a term may use. `advice` says what to do about any other."""

    def __init__(
        self,
        expressions: Expressions,
        names: dict[str, int],
        noises: Collection[str],
        advice: str,
        signals: int = 0,
    ) -> None:
        self.expressions, self.names = expressions, names
        self._noises, self._advice = noises, advice
        self._inputs = {name for name, i in names.items() if expressions.nodes[i].kind == "input"}
        self.delays: dict[int, tuple[int, Place]] = {}
        """For each input that is used, its dead time and its first use."""
        self._signals = signals
        self.rates: list[int] = []
        """What each total integrates. Totals are states, numbered on from `signals`."""

    def value(self, term: Term) -> int:
        """The position of a term that is no state's line."""
        return self._plain(term, self.parts(term))

    def parts(self, term: Term) -> Parts:
        """What multiplies dt and each noise."""
        return fold(term, self._parts_of, self._combine)

    @staticmethod
    def _parts_of(term: Term) -> tuple[Term, ...]:
        # The input within delayed(...) is no use of that input as it is now.
        return term.parts[1:] if (term.kind, term.word) == ("call", "delayed") else term.parts

    def _combine(self, term: Term, parts: list[Parts]) -> Parts:
        apply, place = self.expressions.apply, term.place
        if term.kind == "number":
            return {PLAIN: self.expressions.number(float(term.word), place)}
        if term.kind == "name":
            return self._name(term)
        if term.kind == "negative":
            return {key: apply("negative", place, one) for key, one in parts[0].items()}
        if term.kind == "operator" and term.word in ("+", "-"):
            return self._sum(term, *parts)
        if term.kind == "operator" and term.word in ("*", "/"):
            return self._product(term, *parts)
        values = list(map(self._plain, self._parts_of(term), parts))
        if term.kind == "call":
            return {PLAIN: self._call(term, values)}
        if term.kind == "comparison":
            links = zip(term.word.split(), itertools.pairwise(values), strict=True)
            truths = [apply(sign, place, *pair) for sign, pair in links]
            return {PLAIN: functools.reduce(functools.partial(apply, "*", place), truths)}
        if term.word == "^":
            return {PLAIN: apply("^", place, *values)}
        whole = apply("floor", place, apply("/", place, *values))
        if term.word == "//":
            return {PLAIN: whole}
        return {PLAIN: apply("-", place, values[0], apply("*", place, whole, values[1]))}

    @staticmethod
    def _plain(term: Term, parts: Parts) -> int:
        if PLAIN not in parts:
            raise term.place.error(
                f"{next(iter(parts))} cannot stand here: it may only multiply a whole term of a "
                "state's line, as in dx = (...) * dt + (...) * dw"
            )
        return parts[PLAIN]

    def _name(self, term: Term) -> Parts:
        if term.word == "dt" or term.word in self._noises:
            return {term.word: ONE}
        if term.word == "pi":
            return {PLAIN: self.expressions.number(math.pi, term.place)}
        if term.word not in self.names:
            raise self.unknown(term)
        if term.word in self._inputs:
            self._use(term, ZERO)
        return {PLAIN: self.names[term.word]}

    def unknown(self, term: Term, others: Collection[str] = ()) -> ValueError:
        """The error for a name that means nothing."""
        if term.word in FUNCTIONS or term.word in self.expressions.tables:
            return term.place.error(f"{term.word} is a function: call it, as in {term.word}(x)")
        if term.word.startswith("dW"):
            return term.place.error(f"unknown name {term.word}: write a noise as dw{term.word[2:]}")
        guess = nearest("pi" if term.word == "π" else term.word, ["pi", *self.names, *others])
        return term.place.error(f"unknown name {term.word}{guess}: {self._advice}")

    def _sum(self, term: Term, left: Parts, right: Parts) -> Parts:
        if (PLAIN in left) != (PLAIN in right):
            lone, written = (left, term.parts[0]) if PLAIN in left else (right, term.parts[1])
            if lone[PLAIN] != ZERO:
                raise written.place.error(NO_DT)
            left, right = ({}, right) if lone is left else (left, {})
        apply = functools.partial(self.expressions.apply, term.word, term.place)
        return left | {key: apply(left.get(key, ZERO), one) for key, one in right.items()}

    def _product(self, term: Term, left: Parts, right: Parts) -> Parts:
        apply = functools.partial(self.expressions.apply, term.word, term.place)
        if PLAIN in right or term.word == "/":
            factor = self._plain(term.parts[1], right)
            return {key: apply(one, factor) for key, one in left.items()}
        if PLAIN in left:
            return {key: apply(left[PLAIN], one) for key, one in right.items()}
        first, second = next(iter(left)), next(iter(right))
        both = f"{first} twice" if first == second else f"both {first} and {second}"
        # A misspelt name that begins with dw counts as a noise.
        guess = "".join(nearest(key, self.names) for key in (first, second) if key[2:].isalpha())
        raise term.parts[1].place.error(
            f"this term has {both}{guess}: each term takes one dt or one noise, as in "
            "dx = (...) * dt + (...) * dw"
        )

    def _call(self, term: Term, values: list[int]) -> int:
        name, place, expressions = term.word, term.place, self.expressions
        if name in SUMS and name not in expressions.tables and self._signals:
            return self._summed(term, values)
        if name not in FUNCTIONS and name not in expressions.tables:
            raise self._no_function(term)
        require_arguments(term, FUNCTIONS.get(name, ("x",)))
        if name in expressions.tables:
            return expressions.look_up(name, place, values[0])
        if name == "delayed":
            return self._delayed(term, values[0])
        if name == "where":
            return expressions.choose(place, *values)
        if name == "clip":
            raised = expressions.apply("max", place, values[0], values[1])
            return expressions.apply("min", place, raised, values[2])
        if name in ("min", "max"):
            return functools.reduce(functools.partial(expressions.apply, name, place), values)
        return expressions.apply(name, place, *values)

    def _summed(self, term: Term, values: list[int]) -> int:
        require_arguments(term, SUMS[term.word])
        self.require_instant(values, f"within {term.word}")
        self.rates += [] if values[0] in self.rates else values
        state = Node("state", (), self._signals + self.rates.index(values[0]))
        total = self.expressions.add(state, term.place)
        if term.word == "total":
            return total
        span = self.expressions.add(Node("span"), term.place)
        return self.expressions.apply("/", term.place, total, span)

    def require_instant(self, wanted: Iterable[int], where: str) -> None:
        """Refuse expressions that rest on a total."""
        for position in self.expressions.needed(wanted) if self.rates else ():
            node = self.expressions.nodes[position]
            if node.kind == "state" and node.value >= self._signals:
                raise self.expressions.places[position].error(
                    f"only a reading can use a total or an average, but this one is used {where}: "
                    "write a state for it"
                )

    def _no_function(self, term: Term) -> ValueError:
        name, known = term.word, [*FUNCTIONS, *self.expressions.tables]
        place = term.place._replace(end=term.place.start + len(name))
        if name in self.names and [part.word for part in term.parts] == ["0"]:
            return term.place.error(
                f"{name}(0) may only stand on the left: give its value a name, and use that"
            )
        if name in self.names:
            return place.error(f"{name} is no function: write {name} alone, or {name} * (...)")
        if name in SUMS:
            return place.error(f"{name} may only stand within a reading")
        if name in FAMILIES and name != "normal":
            return place.error(f"{name} may only follow a ~, as in y ~ {name}(...)")
        if name in ("normal", "stationary", "diffuse"):
            return place.error(f"{name} may only follow a ~, as in x(0) ~ {name}(...)")
        guess = nearest(_OTHER_NAMES.get(name, name), known)
        return place.error(f"unknown function {name}{guess}: use one of {' '.join(known)}")

    def _delayed(self, term: Term, time: int) -> int:
        signal, written = term.parts
        if signal.kind != "name" or signal.word not in self._inputs:
            raise signal.place.error("only an input can be delayed: write its name alone here")
        if self.expressions.signals[time] or (self.expressions.constant(time) or 0) < 0:
            raise written.place.error(
                "a dead time is constant and not negative: write it with numbers and parameters"
            )
        self._use(signal, time)
        return self.names[signal.word]

    def _use(self, term: Term, delay: int) -> None:
        position = self.expressions.nodes[self.names[term.word]].value
        earlier, place = self.delays.setdefault(position, (delay, term.place))
        if earlier != delay:
            raise term.place.error(
                f"{term.word} has another dead time in line {place.line}, but an input has only "
                f"one: declare a second input, and read it with columns={{'{term.word}2': "
                f"'{term.word}'}}"
            )


def require_arguments(call: Term, wanted: tuple[str, ...]) -> None:
    """Refuse a call with the wrong number of arguments. "..." stands for any further ones."""
    count = len(call.parts)
    if count != len(wanted) and not ("..." in wanted and count >= len(wanted) - 1):
        given = f"{count} argument{'s' * (count != 1)}"
        raise call.place.error(f"{call.word} has {given}: write {call.word}({', '.join(wanted)})")
