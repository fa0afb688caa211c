"""Split a text into statements, and those into names, numbers and signs."""

import re
import unicodedata
from typing import NamedTuple

from cdkf_tf.language.places import LINE_END, Place

LONGEST_TEXT = 100_000
LONGEST_NAME = 100
DEEPEST = 100
# Python's parser manages about 3,000 levels, and a sum has a level for each two tokens.
MOST_TOKENS = 2_000

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_NAME = rf"(?![{_SUPERSCRIPTS}])[^\W\d](?:(?![{_SUPERSCRIPTS}])[\w\u0300-\u036f])*"
_DIGITS = r"[0-9](?:_?[0-9])*"
_TOKEN = re.compile(
    rf"(?P<end>{LINE_END})"
    r"|(?P<space>[\s\ufeff\u200b]|#[^\n\r\u2028\u2029]*)"
    rf"|(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?{_DIGITS})?)"
    rf"|(?P<name>{_NAME})"
    r"|(?P<sign>\*\*|//|[<>=!]=|[-+*/%^<>=~(),≤≥≠])"
    r"|(?P<other>.)",
    re.DOTALL,
)
# As a word processor or a PDF writes them. Each is one character, so places do not move.
_TYPESET = str.maketrans("−–×·⋅∗÷∼˜", "--****/~~")
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!="}
_STRANGERS = {
    ".": "a name has no attributes: write exp(x) for np.exp(x), and k for p.k",
    "[]{}": "there is no index or list: give each state a name of its own, and use round brackets",
    "'′": "there are no strings and no primes: write a state's line as dx = (...) * dt",
    '"“”`': "there are no strings: write the name without quotes",
    ";": "write each equation on a line of its own",
    "\\": "to continue a line, put round brackets around its right side",
    "&|!": 'write (a < b) * (c < d) for "and", max(a < b, c < d) for "or", and abs(x) for |x|',
    _SUPERSCRIPTS: "write a power as x^2",
    "√": "write a root as sqrt(x)",
}


class Token(NamedTuple):
    """One word of a statement."""

    kind: str
    """It is "name", "number" or "sign"."""
    word: str
    place: Place


def canonical(name: str) -> str:
    """A name as Python itself would take it, so that µ and μ are one letter."""
    return unicodedata.normalize("NFKC", name)


def is_name(word: str) -> bool:
    """Whether a text could use this name."""
    return len(word) <= LONGEST_NAME and re.fullmatch(_NAME, word) is not None


def statements(text: str) -> list[list[Token]]:
    """The tokens of each statement. One ends with its line, unless a bracket is open."""
    if len(text) > LONGEST_TEXT:
        raise ValueError(
            f"the text has {len(text):,} characters, past the limit of {LONGEST_TEXT:,}: build a "
            "model of that size from matrices or functions, with Model or NonlinearModel"
        )
    found: list[list[Token]] = [[]]
    opened: list[Place] = []
    for match in _TOKEN.finditer(text.translate(_TYPESET)):
        if match.lastgroup == "end" and not opened:
            found.append([])
        if match.lastgroup in ("end", "space"):
            continue
        token = _token(str(match.lastgroup), match[0], Place(text, *match.span()))
        _follow_brackets(token, opened)
        found[-1].append(token)
        if len(found[-1]) > MOST_TOKENS:
            raise token.place.error(
                f"the equation passes the limit of {MOST_TOKENS:,} names, numbers and signs: give "
                "parts of it names, on lines of their own"
            )
    if opened:
        raise opened[-1].error("this bracket is never closed: add a )")
    return [tokens for tokens in found if tokens]


def _token(kind: str, word: str, place: Place) -> Token:
    if kind == "other":
        advice = next((text for signs, text in _STRANGERS.items() if word in signs), None)
        raise place.error(advice or f"{word!r} has no meaning here: remove it, or put # before it")
    if len(word) > LONGEST_NAME:
        raise place.error(f"this {kind} passes the limit of {LONGEST_NAME} characters: shorten it")
    return Token(kind, canonical(word) if kind == "name" else _SPELLINGS.get(word, word), place)


def _follow_brackets(token: Token, opened: list[Place]) -> None:
    if token.kind != "sign":
        return
    if token.word == "(":
        opened.append(token.place)
        if len(opened) > DEEPEST:
            raise token.place.error(
                f"the brackets pass the limit of {DEEPEST} deep: give the inner parts names, on "
                "lines of their own"
            )
    elif token.word == ")":
        if not opened:
            raise token.place.error("this bracket closes nothing: remove it, or add a (")
        opened.pop()
    elif token.word in ("=", "~") and opened:
        if opened[-1].line < token.place.line:
            raise opened[-1].error("this bracket is never closed: add a )")
        raise token.place.error(
            f"{token.word} cannot stand within brackets: give a function's arguments by position, "
            "and compare with =="
        )
