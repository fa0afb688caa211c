"""All that `from_equations` is given. It is data alone, so a saved result can hold it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cdkf_tf.parameters.declared import by_name
from cdkf_tf.parameters.param import Param
from cdkf_tf.parameters.table import Table
from cdkf_tf.support.arrays import as_number


class Declaration(NamedTuple):
    """Checked copies of the arguments."""

    text: str
    inputs: tuple[str, ...]
    th: dict[str, Param]
    tables: dict[str, Table]
    options: dict[str, Any]

    @classmethod
    def of(
        cls, text: Any, inputs: Any, th: Any, tables: Any, options: Mapping[str, Any]
    ) -> "Declaration":
        """From a user's arguments."""
        if not isinstance(text, str):
            raise TypeError(
                f"the equations must be one text, not a {type(text).__name__}: write them between "
                "triple quotes, or read their file with Path(...).read_text()"
            )
        params = {
            name: one if isinstance(one, Param) else Param(as_number(one, f"the parameter {name}"))
            for name, one in _as_dict(by_name(th), "th", "{'k': 1.0}").items()
        }
        curves = {
            name: _as_table(name, points)
            for name, points in _as_dict(tables, "tables", "{'f': (x, y)}").items()
        }
        options = dict(options)
        if "nonnegative" in options:
            options["nonnegative"] = as_names(options["nonnegative"], "nonnegative")
        return cls(text, as_names(inputs, "inputs"), params, curves, options)


def as_names(given: Any, what: str) -> tuple[str, ...]:
    """No name, one or several."""
    if given is None or isinstance(given, str):
        return () if given is None else (given,)
    if isinstance(given, set | frozenset):
        raise TypeError(f"{what} is a set, which has no order: pass a list")
    names = list(given) if hasattr(given, "__iter__") else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{what} must be a list of names, such as ['a', 'b'], but is {given!r}")
    return tuple(map(str, names))


def _as_dict(given: Any, what: str, example: str) -> Mapping[Any, Any]:
    if given is None or (isinstance(given, list | tuple) and not given):
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{what} must be a dict by the names that the equations use, such as {example}, not a "
            f"{type(given).__name__}"
        )
    return given


def _as_table(name: str, points: Any) -> Table:
    if isinstance(points, Table):
        return points
    if not hasattr(points, "__len__") or isinstance(points, str | Mapping) or len(points) != 2:
        raise TypeError(
            f"tables[{name!r}] must be a pair of arrays (x, y), or what table(x, y) returns. For "
            "a formula, write a definition in the equations"
        )
    try:
        return Table(*points)
    except (TypeError, ValueError) as error:
        raise type(error)(f"in tables[{name!r}], {error}") from None
