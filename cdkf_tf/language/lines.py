"""Sort a text's statements by what they say, and check that every name has one meaning."""

import graphlib
from collections.abc import Mapping
from typing import NamedTuple

from cdkf_tf.language.places import nearest
from cdkf_tf.language.syntax import Statement, Term, names_in

RESERVED = {"t": "the time", "dt": "the step in time", "pi": "the number π"}
MOST_SIGNALS = 200


class Lines(NamedTuple):
    """Statements by the name of what they are about, in the order of their lines."""

    definitions: dict[str, Statement]
    states: dict[str, Statement]
    starts: dict[str, Statement]
    readings: dict[str, Statement]
    noises: tuple[str, ...]


def sort(statements: list[Statement], declared: Mapping[str, str]) -> Lines:
    """`declared` says what each name from outside the text is, such as "an input"."""
    started = {one.name for one in statements if one.is_start}
    assigned = {one.name for one in statements if one.sign == "=" and one.name[1:] not in started}
    # A name such as dwell is a noise only if it is nothing else.
    others = {*declared, *started, *assigned}
    lines = Lines({}, {}, {}, {}, ())
    noises: dict[str, Term] = {}
    meanings = {**RESERVED, **declared}
    for one in statements:
        used = list(names_in(one.right))
        own = [term for term in used if term.word.startswith("dw") and term.word not in others]
        if one.is_start:
            _enter(lines.starts, one.name, one, "a start")
        elif one.sign == "~":
            _enter(lines.readings, one.name, one, "a reading")
        elif own or any(term.word == "dt" for term in used) or _is_constant_state(one, started):
            _require_state(one, own[0].word if own else "dt", meanings)
            _enter(lines.states, one.name[1:], one, "an equation")
        else:
            _enter(lines.definitions, one.name, one, "a definition")
        noises |= {term.word: term for term in own}
        if max(len(lines.states), len(lines.readings), len(noises)) > MOST_SIGNALS:
            raise one.place.error(
                f"this passes the limit of {MOST_SIGNALS} states, readings or noises: build a "
                "model of that size from matrices or functions, with Model or NonlinearModel"
            )
    for name, term in noises.items():
        if name[1:] in lines.states:
            raise term.place.error(
                f"{name} would be both a noise and the change of the state {name[1:]}: give the "
                f"noise another name, such as {name}_noise"
            )
    _require_starts(lines)
    _require_one_meaning(lines, meanings)
    return lines._replace(noises=tuple(noises))


def _is_constant_state(statement: Statement, started: set[str]) -> bool:
    """Whether it reads dx = 0."""
    name, right = statement.name, statement.right
    is_zero = right.kind == "number" and float(right.word) == 0
    return is_zero and name[0] == "d" and name[1:] in started


def _enter(found: dict[str, Statement], name: str, statement: Statement, what: str) -> None:
    if name in found:
        raise statement.place.error(
            f"{name} already has {what}, in line {found[name].place.line}: remove or rename one"
        )
    found[name] = statement


def _require_state(statement: Statement, sign: str, meanings: Mapping[str, str]) -> None:
    name = statement.name
    if len(name) < 2 or name[0] != "d" or name[1].isdigit():
        raise statement.place.error(
            f"a line with {sign} is a state's, so its left side is d and the state's name: write "
            f"d{name} = ..., or take {sign} out of this definition"
        )
    if name[1:] in meanings:
        raise statement.place.error(
            f"{name[1:]} is {meanings[name[1:]]}, so it cannot also be a state: rename one. To "
            f"estimate a state's start, write x(0) = x0 and declare x0 in th"
        )


def _require_starts(lines: Lines) -> None:
    for name, start in lines.starts.items():
        if name not in lines.states and f"d{name}" in lines.definitions:
            raise lines.definitions[f"d{name}"].right.place.error(
                f"this has no dt, but {name} is a state: write d{name} = (...) * dt"
            )
        if name not in lines.states:
            raise start.place.error(
                f"{name} has a start but is no state{nearest(name, lines.states)}: add a line "
                f"d{name} = (...) * dt"
            )
    for name, state in lines.states.items():
        if name not in lines.starts:
            raise state.place.error(
                f"the state {name} has no start: add {name}(0) = value, or {name}(0) ~ "
                "normal(mean, sd), ~ stationary() or ~ diffuse()"
            )


def _require_one_meaning(lines: Lines, meanings: Mapping[str, str]) -> None:
    states = dict.fromkeys(lines.states, "a state")
    changes = {f"d{name}": f"the change of the state {name}" for name in lines.states}
    taken = {**meanings, **states, **changes}
    for name, definition in lines.definitions.items():
        if name in taken:
            start = f", or write {name}(0) = ... for its start" if name in states else ""
            raise definition.place.error(
                f"{name} is {taken[name]}, so it cannot also be defined: rename one{start}"
            )
    for name, reading in lines.readings.items():
        if name in meanings:
            prior = ", or give it a prior in th, as in Param(..., prior=...)"
            raise reading.place.error(
                f"{name} is {meanings[name]}, so it cannot also be a reading: rename one"
                + (prior if meanings[name] == "a parameter" else "")
            )


def in_order_of_use(definitions: Mapping[str, Statement]) -> list[str]:
    """The definitions' names, each after those that it uses."""
    uses = {
        name: [term.word for term in names_in(one.right) if term.word in definitions]
        for name, one in definitions.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
    term = next(term for term in names_in(definitions[circle[0]].right) if term.word == circle[1])
    shown = circle if len(circle) <= 8 else [*circle[:6], "...", circle[-1]]
    raise term.place.error(
        f"the definitions go in a circle, {' → '.join(shown)}: solve them for one of these, or "
        "make one a state"
    )


def names_used(lines: Lines) -> set[str]:
    """The names that the states, the starts and the readings rest on."""
    found: set[str] = set()
    waiting = [*lines.states.values(), *lines.starts.values(), *lines.readings.values()]
    while waiting:
        new = {term.word for term in names_in(waiting.pop().right)} - found
        found |= new
        waiting += [lines.definitions[name] for name in new if name in lines.definitions]
    return found
