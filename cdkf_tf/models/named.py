"""What a model knows by name: its signals, its equations, and the columns of a file."""

import textwrap
from dataclasses import replace
from typing import Any, TypeVar

from cdkf_tf.data import labels
from cdkf_tf.data.record import Record, assemble, description_of, signals_of
from cdkf_tf.language import latex
from cdkf_tf.language.equations import Equations
from cdkf_tf.results.source import Sourced

Result = TypeVar("Result", bound=Sourced)


class Named:
    """The part of every model that deals in names."""

    _u_names: tuple[str, ...] | None = None
    _y_names: tuple[str, ...] | None = None
    _x_names: tuple[str, ...] | None = None
    _equations: Equations | None = None

    @property
    def equations(self) -> str | None:
        """The text that the model was made from, if it was."""
        return None if self._equations is None else self._equations.declaration.text

    @property
    def states(self) -> tuple[str, ...] | None:
        """The states' names in order, if the model was made from equations."""
        return self._x_names

    def _shown(self, heading: str) -> str:
        """The heading, and below it the equations."""
        if self.equations is None:
            return heading
        first, *rest = self.equations.splitlines()
        lines = f"{first.strip()}\n" + textwrap.dedent("\n".join(rest))
        return f"{heading}\n" + textwrap.indent(lines.strip("\n").rstrip(), "    ")

    def _repr_latex_(self) -> str | None:
        return None if self._equations is None else latex.typeset(self._equations)

    def _with_names(self, data: Any) -> Any:
        """Records whose signals nobody has named take the names in the equations."""
        if self._equations is None:
            return data
        if isinstance(data, list | tuple):
            return [self._with_names(record) for record in data]
        if not isinstance(data, Record):
            return data
        about = description_of(data)
        about = about._replace(
            y_names=_better(about.y_names, self._equations.outputs, "y"),
            u_names=_better(about.u_names, self._equations.declaration.inputs, "u"),
        )
        return data if about == description_of(data) else assemble(signals_of(data), about)

    def _require_inputs(self, count: int) -> None:
        if self._equations is not None and count != len(self._equations.declaration.inputs):
            wanted = ", ".join(self._equations.declaration.inputs)
            given = f"u has {count} row{'s' * (count > 1)}" if count else "u is None"
            advice = (
                f"the inputs {wanted}: give a row for each" if wanted else "no input: pass None"
            )
            raise ValueError(f"{given}, but the equations have {advice}")

    def _labelled(self, result: Result) -> Result:
        """A result over time, with the names of the states and outputs."""
        source = result._origin
        if self._x_names is None or self._y_names is None or source is None:
            return result
        outputs = _better(source.y_names, self._y_names, "y")
        return result.sourced(replace(source, y_names=outputs, x_names=self._x_names))


def _better(given: tuple[str, ...], own: tuple[str, ...], letter: str) -> tuple[str, ...]:
    """A record's names if somebody chose them, and else the model's own."""
    return given if labels.are_chosen(given, letter) or len(given) != len(own) else own


def name_after(model: Named, equations: Equations) -> None:
    """Give a new model the equations that it was made from."""
    model._equations, model._x_names = equations, equations.states
    model._u_names, model._y_names = equations.declaration.inputs, equations.outputs
