"""Typeset equations as they were written."""

import re
from typing import NamedTuple

from cdkf_tf.language import lines as sorting
from cdkf_tf.language.equations import Equations
from cdkf_tf.language.syntax import Term, fold, parse
from cdkf_tf.language.tokens import canonical

# How tightly a piece binds. It gets brackets within an operator that binds more tightly.
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_SIGNS = {"<=": r"\leq", ">=": r"\geq", "==": "=", "!=": r"\neq", "%": r"\;\mathrm{mod}\;"}


class _Piece(NamedTuple):
    text: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else rf"\left({self.text}\right)"


def rows(equations: Equations) -> list[tuple[str, str]]:
    """Each statement's left side, and its right side with the sign."""
    text, inputs, th, *_ = equations.declaration
    statements, declared = parse(text), [*inputs, *th]
    lines = sorting.sort(statements, dict.fromkeys(map(canonical, declared), ""))
    differentials = {"dt", *lines.noises}
    changes = {line.place.start for line in lines.states.values()}

    def piece(term: Term, parts: list[_Piece]) -> _Piece:
        if term.kind == "name":
            return _Piece(_symbol(term.word, is_differential=term.word in differentials))
        return _number(term.word) if term.kind == "number" else _operation(term, parts)

    return [
        (
            _symbol(one.name, is_differential=one.place.start in changes) + "(0)" * one.is_start,
            (r"\sim " if one.sign == "~" else "= ")
            + fold(one.right, lambda term: term.parts, piece).text,
        )
        for one in statements
    ]


def typeset(equations: Equations) -> str:
    """All the statements, aligned, as a notebook takes them."""
    body = " \\\\\n".join(f"{left} &{right}" for left, right in rows(equations))
    return f"$$\\begin{{aligned}}\n{body}\n\\end{{aligned}}$$"


def _symbol(name: str, *, is_differential: bool = False) -> str:
    if is_differential:
        return r"\mathrm{d}" + _symbol(name[1:])
    match = re.fullmatch(r"([^_]+?)(?:_(.+)|(\d+))", name)
    base, index = (match[1], match[2] or match[3]) if match else (name, "")
    if re.fullmatch(_GREEK, base):
        base = rf"{{\{base}}}"
    elif len(base) > 1 or base == "_":
        base = rf"\mathit{{{_escaped(base)}}}"
    return rf"{base}_{{\mathrm{{{_escaped(index)}}}}}" if index else base


def _escaped(word: str) -> str:
    return word.replace("_", r"\_")


def _number(word: str) -> _Piece:
    digits, _, power = word.replace("_", "").lower().partition("e")
    if not power:
        return _Piece(digits)
    return _Piece(rf"{digits} \times 10^{{{int(power)}}}", _PRODUCT)


def _operation(term: Term, parts: list[_Piece]) -> _Piece:
    if term.kind == "call":
        return _call(term.word, [part.text for part in parts])
    if term.kind == "negative":
        return _Piece("-" + parts[0].within(_PRODUCT), _SUM)
    if term.kind == "comparison":
        links = zip(term.word.split(), parts[1:], strict=True)
        chain = "".join(f" {_SIGNS.get(sign, sign)} {part.within(_SUM)}" for sign, part in links)
        return _Piece(parts[0].within(_SUM) + chain, _COMPARISON)
    a, b = parts
    if term.word in ("+", "-"):
        return _Piece(f"{a.within(_SUM)} {term.word} {b.within(_PRODUCT)}", _SUM)
    if term.word == "*":
        # A minus sign before a product needs no brackets, but the product then binds as a sum does.
        signed = term.parts[0].kind == "negative" or (a.binding == _SUM and _is_product(term))
        right = b.within(_PRODUCT)
        dot = r" \cdot " if right[0] in "0123456789." else r" \, "
        left = a.text if signed else a.within(_PRODUCT)
        return _Piece(left + dot + right, _SUM if signed else _PRODUCT)
    if term.word == "^":
        return _Piece(f"{{{a.within(_ATOM)}}}^{{{b.text}}}", _POWER)
    if term.word == "%":
        return _Piece(f"{a.within(_POWER)} {_SIGNS['%']} {b.within(_POWER)}", _SUM)
    fraction = rf"\dfrac{{{a.text}}}{{{b.text}}}"
    return _Piece(
        rf"\left\lfloor {fraction} \right\rfloor" if term.word == "//" else fraction, _POWER
    )


def _is_product(term: Term) -> bool:
    """Whether the left factor is itself a product."""
    return (term.parts[0].kind, term.parts[0].word) == ("operator", "*")


def _call(name: str, arguments: list[str]) -> _Piece:
    listed = ",\\ ".join(arguments)
    if name == "sqrt":
        return _Piece(rf"\sqrt{{{listed}}}")
    if name == "abs":
        return _Piece(rf"\left|{listed}\right|")
    brackets = rf"\left({listed}\right)" if arguments else ""
    return _Piece(rf"\mathrm{{{_escaped(name)}}}{brackets}")
