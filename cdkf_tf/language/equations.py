"""A model's text, read and checked."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cdkf_tf.kernels.readings.families import FAMILIES
from cdkf_tf.language import lines as sorting
from cdkf_tf.language.declaration import Declaration
from cdkf_tf.language.expressions import ZERO, Expressions, Node
from cdkf_tf.language.lines import MOST_SIGNALS, RESERVED, Lines
from cdkf_tf.language.operations import FUNCTIONS
from cdkf_tf.language.places import Place, nearest
from cdkf_tf.language.scope import NO_DT, PLAIN, Scope, require_arguments
from cdkf_tf.language.syntax import Statement, Term, names_in, parse
from cdkf_tf.language.tokens import canonical, is_name

# The distributions that may follow a ~, with their arguments.
_STARTS = {"normal": ("mean", "sd"), "stationary": (), "diffuse": ()}
READINGS = {name: family.arguments for name, family in FAMILIES.items()}


class Distribution(NamedTuple):
    """That of a start or a reading. A start that is known exactly is normal, with no spread."""

    family: str
    arguments: tuple[int, ...]
    place: Place


@dataclass(frozen=True, eq=False)
class Equations:
    """What a text says. Each whole number is a position among the `expressions`."""

    declaration: Declaration
    expressions: Expressions
    states: tuple[str, ...]
    outputs: tuple[str, ...]
    definitions: Mapping[str, int]
    drift: tuple[int, ...]
    noise: tuple[tuple[int, ...], ...]
    """A row for each state, and a column for each noise."""
    starts: tuple[Distribution, ...]
    readings: tuple[Distribution, ...]
    delays: tuple[int, ...]
    """Each input's dead time."""
    rates: tuple[int, ...] = ()
    """What each total integrates. Among the expressions, the totals are further states."""


def read(declaration: Declaration) -> Equations:
    """Parse a model's text, given the names that are declared outside it."""
    text, inputs, th, tables, _ = declaration
    parameters, free = list(th), {name for name, param in th.items() if not param.fixed}
    declared = _declared({"an input": inputs, "a parameter": parameters, "a table": tables})
    if len(inputs) > MOST_SIGNALS:
        raise ValueError(f"there are {len(inputs)} inputs, past the limit of {MOST_SIGNALS}")
    statements = parse(text)
    lines = sorting.sort(statements, declared)
    end = statements[-1].place if statements else Place(text, 0, 0)
    if not lines.states:
        raise end.error("the equations have no state: add a line such as dx = -k * x * dt + dw")
    if not lines.readings:
        raise end.error(
            "the equations have no reading: add a line such as "
            f"y ~ normal({next(iter(lines.states))}, 0.1), where y names a column of the data"
        )
    expressions = Expressions({canonical(name): one for name, one in tables.items()}, end)
    leaves = {
        "t": Node("time"),
        **{canonical(name): Node("parameter", (), name) for name in parameters},
        **{canonical(name): Node("input", (), i) for i, name in enumerate(inputs)},
        **{name: Node("state", (), i) for i, name in enumerate(lines.states)},
    }
    names = {name: expressions.add(node, end) for name, node in leaves.items()}
    advice = "declare it in th or inputs, or define it"
    scope = Scope(expressions, names, lines.noises, advice, len(lines.states))
    _require_known(statements, lines, scope)
    for name in sorting.in_order_of_use(lines.definitions):
        names[name] = scope.value(lines.definitions[name].right)
    changes = [_change(line, scope) for line in lines.states.values()]
    starts = tuple(_start(lines.starts[name], scope) for name in lines.states)
    readings = tuple(
        distribution(line.right, READINGS, scope, line) for line in lines.readings.values()
    )
    scope.require_instant((one for change in changes for one in change.values()), "by a state")
    _require_used(statements, lines, parameters, free)
    return Equations(
        declaration,
        expressions,
        tuple(lines.states),
        tuple(lines.readings),
        {name: names[name] for name in lines.definitions},
        tuple(change.get("dt", ZERO) for change in changes),
        tuple(tuple(change.get(noise, ZERO) for noise in lines.noises) for change in changes),
        starts,
        readings,
        tuple(scope.delays[i][0] if i in scope.delays else ZERO for i in range(len(inputs))),
        tuple(scope.rates),
    )


def _declared(groups: Mapping[str, Iterable[Any]]) -> dict[str, str]:
    """What each name from outside the text is."""
    found: dict[str, str] = {}
    for what, names in groups.items():
        for name in names:
            if not isinstance(name, str) or not is_name(name):
                raise ValueError(
                    f"{name!r} is declared as {what}, but a name is a letter and then letters, "
                    "digits or _. A column with another label is found by read's columns="
                )
            built_in = "a function" if what == "a table" and name in FUNCTIONS else None
            other = found.get(canonical(name)) or RESERVED.get(name) or built_in
            if other:
                raise ValueError(f"{name} is declared as {what}, but is already {other}: rename it")
            found[canonical(name)] = what
    return found


def _require_known(statements: list[Statement], lines: Lines, scope: Scope) -> None:
    """Definitions are not read in the order of their lines, but faults are reported in it."""
    known = {*scope.names, *RESERVED, *lines.definitions, *lines.noises}
    for statement in statements:
        if statement.sign == "~" and statement.right.kind != "call":
            continue
        for term in (term for term in names_in(statement.right) if term.word not in known):
            if term.word in lines.readings:
                raise term.place.error(
                    f"{term.word} is a reading, which no equation can use: write the state that "
                    "it measures, or declare a copy of it in inputs"
                )
            if term.word[0] == "d" and term.word[1:] in lines.states:
                raise term.place.error(
                    f"{term.word} may only stand on the left: give its rate a name, and use that "
                    "in both lines"
                )
            raise scope.unknown(term, lines.definitions)


def _change(line: Statement, scope: Scope) -> dict[str, int]:
    parts = scope.parts(line.right)
    if parts.get(PLAIN, ZERO) != ZERO:
        raise line.right.place.error(NO_DT)
    return parts


def _start(line: Statement, scope: Scope) -> Distribution:
    if line.sign == "=":
        start = Distribution("normal", (scope.value(line.right), ZERO), line.right.place)
    else:
        start = distribution(line.right, _STARTS, scope, line)
    scope.require_instant(start.arguments, "by a start")
    if any(scope.expressions.signals[argument] for argument in start.arguments):
        term = next(term for term in names_in(line.right) if _varies(term, scope))
        raise term.place.error(
            f"a start cannot depend on {term.word}, which changes with time: write it with numbers "
            "and parameters. A record can set a fixed parameter, through known="
        )
    return start


def _varies(term: Term, scope: Scope) -> bool:
    return term.word in scope.names and bool(scope.expressions.signals[scope.names[term.word]])


def distribution(
    call: Term, families: Mapping[str, tuple[str, ...]], scope: Scope, line: Statement | None = None
) -> Distribution:
    """What follows a ~, which must be one of these families."""
    if call.kind != "call" or call.word not in families:
        forms = " or ".join(f"{name}({', '.join(wanted)})" for name, wanted in families.items())
        what = "a reading" if families is READINGS else "a start"
        guess = nearest(call.word, families) if call.kind in ("call", "name") else ""
        if line is not None and not line.is_start and call.word in _STARTS:
            forms += f". A start is written {line.name}(0) ~ ..."
        raise call.place.error(f"this is no distribution of {what}{guess}: write {forms}")
    require_arguments(call, families[call.word])
    arguments = tuple(map(scope.value, call.parts))
    for role, term, argument in zip(families[call.word], call.parts, arguments, strict=True):
        value = scope.expressions.constant(argument)
        if value is None:
            continue
        if role == "sd" and value < 0:
            raise term.place.error("a standard deviation cannot be negative: remove the sign")
        if role in ("scale", "df", "size", "trials") and value <= 0:
            raise term.place.error(f"the {role} of {call.word} must be above 0: correct it")
        if role == "p" and not 0 <= value <= 1:
            raise term.place.error("p is a chance, between 0 and 1: correct it")
    return Distribution(call.word, arguments, call.place)


def _require_used(
    statements: list[Statement], lines: Lines, parameters: Sequence[str], free: Collection[str]
) -> None:
    """A fixed parameter may serve a definition alone, which `derive` can then use."""
    used = sorting.names_used(lines)
    written = {term.word: term for one in statements for term in names_in(one.right)}
    for i, name in enumerate(parameters):
        term = written.get(canonical(name))
        if term is None:
            before = "th = {" + "".join(f"{other!r}: ..., " for other in parameters[:i]) + "'"
            after = "': ..., ...}" if i + 1 < len(parameters) else "': ...}"
            place = Place(before + name + after, len(before), len(before + name))
            raise ValueError(
                f"the parameter {name} is never used in any line: use it, or remove it from th\n"
                + place.marked()
            )
        if name in free and term.word not in used:
            raise term.place.error(
                f"the parameter {name} is never used by a state or a reading, so the data cannot "
                "tell its value: use this definition, or declare the parameter with fixed=True"
            )
