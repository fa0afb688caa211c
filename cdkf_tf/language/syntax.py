"""The grammar. Python's parser arranges the tokens, and sees no name or number of the text.

So `lambda` is a name like any other, and nothing that it returns could be run.
"""

import ast
import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from cdkf_tf.language.places import Place
from cdkf_tf.language.tokens import Token, statements

Node = TypeVar("Node")
Value = TypeVar("Value")

_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Mod: "%",
    ast.FloorDiv: "//",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_WORDS = {
    "if": "write a choice as where(condition, a, b)",
    "and": 'write (a < b) * (c < d) for "and"',
    "or": 'write max(a < b, c < d) for "or"',
}
_FORMS = (
    "write a definition as a = ..., a state as dx = (...) * dt + s * dw, its start as x(0) = ..., "
    "and a reading as y ~ normal(mean, sd)"
)


class Term(NamedTuple):
    """A part of an expression as it was written."""

    kind: str
    """It is "number", "name", "call", "operator", "negative" or "comparison"."""
    word: str
    """The number, the name or the operator. A chain of comparisons has several, with spaces."""
    place: Place
    parts: tuple["Term", ...] = ()


class Statement(NamedTuple):
    """`name = right` or `name ~ right`, where a start has `name(0)`."""

    name: str
    place: Place
    """That of the name."""
    is_start: bool
    sign: str
    right: Term


def fold(
    root: Node,
    parts_of: Callable[[Node], Sequence[Node]],
    combine: Callable[[Node, list[Value]], Value],
) -> Value:
    """Combine a tree from its leaves up. A long sum is too deep for recursion."""
    values: list[Value] = []
    waiting: list[tuple[Node, int | None]] = [(root, None)]
    while waiting:
        node, count = waiting.pop()
        if count is None:
            parts = parts_of(node)
            waiting += [(node, len(parts)), *((part, None) for part in reversed(parts))]
        else:
            first = len(values) - count
            values[first:] = [combine(node, values[first:])]
    return values[0]


def names_in(root: Term) -> Iterator[Term]:
    """Each use of a name, from left to right. A function's name is none."""
    waiting = [root]
    while waiting:
        term = waiting.pop()
        waiting += reversed(term.parts)
        if term.kind == "name":
            yield term


def parse(text: str) -> list[Statement]:
    """The statements of a model."""
    return [_statement(tokens) for tokens in statements(text)]


def parse_expression(text: str) -> Term:
    """A text that holds just one expression."""
    found = statements(text)
    if len(found) != 1:
        place = found[1][0].place if found else Place(text, 0, 0)
        raise place.error("write one expression, such as 1 / (R1 + R2)")
    return _expression(found[0])


def _statement(tokens: list[Token]) -> Statement:
    split = next((i for i, token in enumerate(tokens) if token.word in ("=", "~")), None)
    if split is None:
        raise tokens[0].place.error(
            "this line has no = or ~. To continue the line before, put round brackets around its "
            f"right side. Otherwise {_FORMS}"
        )
    first, sign, rest = tokens[0], tokens[split], [token.word for token in tokens[1:split]]
    left = first.place.to(tokens[max(split - 1, 0)].place)
    if first.kind == "name" and rest == ["/", "dt"]:
        raise left.error(f"multiply by dt, and write {first.word} = (...) * dt")
    if first.kind != "name" or rest not in ([], ["(", "0", ")"]):
        raise left.error(f"the left side must be one name: {_FORMS}")
    if split + 1 == len(tokens):
        raise sign.place.error(f"nothing follows {sign.word}: {_FORMS}")
    return Statement(
        first.word, first.place, bool(rest), sign.word, _expression(tokens[split + 1 :])
    )


def _expression(tokens: list[Token]) -> Term:
    _require_operators(tokens)
    words = [token.word if token.kind == "sign" else "_" for token in tokens]
    starts = [0, *itertools.accumulate(len(word) + 1 for word in words[:-1])]

    def at(column: int) -> Token:
        return tokens[bisect.bisect_right(starts, column) - 1]

    def term(node: Any, parts: list[Term]) -> Term:
        first = at(node.col_offset)
        return _term(node, first, first.place.to(at(node.end_col_offset - 1).place), parts)

    try:
        tree: ast.AST = ast.parse(" ".join(words), mode="eval").body
    except SyntaxError as error:
        token = at(error.offset - 1) if error.offset else tokens[-1]
        raise token.place.error("a number or a name is missing here: add it") from None
    except (RecursionError, MemoryError):  # The second is how the parser reports its own depth.
        raise tokens[0].place.error("this is nested too deeply: give parts of it names") from None
    return fold(tree, _parts_of, term)


def _require_operators(tokens: list[Token]) -> None:
    for token in tokens:
        if token.word in ("=", "~"):
            raise token.place.error(
                f"this {token.word} is one too many: write each equation on a line of its own, "
                "and compare with =="
            )
    for before, token in itertools.pairwise(tokens):
        ends = before.kind != "sign" or before.word == ")"
        if ends and (token.kind != "sign" or (token.word == "(" and before.kind != "name")):
            usual = f"an operator is missing before {token.word}: to multiply, write *"
            raise token.place.error(_WORDS.get(token.word, usual))


def _parts_of(node: ast.AST) -> list[ast.AST]:
    match node:
        case ast.BinOp():
            return [node.left, node.right]
        case ast.UnaryOp():
            return [node.operand]
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.Call():
            return list(node.args)
    return []


def _term(node: ast.AST, first: Token, place: Place, parts: list[Term]) -> Term:
    match node:
        case ast.Name():
            return Term(first.kind, first.word, place)
        case ast.BinOp():
            return Term("operator", _OPERATORS[type(node.op)], place, tuple(parts))
        case ast.UnaryOp(op=ast.UAdd()):
            return parts[0]
        case ast.UnaryOp():
            return Term("negative", "-", place, tuple(parts))
        case ast.Compare():
            signs = " ".join(_OPERATORS[type(sign)] for sign in node.ops)
            return Term("comparison", signs, place, tuple(parts))
        case ast.Call(keywords=[]):
            return Term("call", first.word, place, tuple(parts))
        case ast.Tuple(elts=[_, *_]):
            raise place.error("a comma only parts a function's arguments: write 1.5 for 1,5")
    raise place.error("a number or a name is missing here: add it")
