"""What a model knows by name: its signals, its equations, and the columns of a file."""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from cdkf_tf.data import labels
from cdkf_tf.data.files.request import Spelling
from cdkf_tf.data.frame_reader import Request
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
    _time_unit: str | None = None
    """That of the dates which the model was fitted to, if it was."""

    @property
    def equations(self) -> str | None:
        """The text that the model was made from, if it was."""
        return None if self._equations is None else self._equations.declaration.text

    @property
    def states(self) -> tuple[str, ...] | None:
        """The states' names in order, if the model was made from equations."""
        return self._x_names

    def read(
        self,
        source: Any,
        t: Any = None,
        time_unit: str = "s",
        hold: Any = "zoh",
        *,
        by: Any = None,
        y_sd: Any = None,
        known: Any = None,
        below: Any = None,
        above: Any = None,
        missing: str | None = None,
        columns: Mapping[str, Any] | None = None,
        fill: bool = False,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        na_values: Any = None,
        dayfirst: bool | None = None,
        date_format: str | None = None,
        time_zone: Any = None,
    ) -> Any:
        """Find the model's inputs and readings in a table, and return them as a Record.

        How a file is written is found out from the file. Where that is in doubt, the error names
        the keyword that settles it. It needs the extra `cdkf_tf[pandas]`, or `cdkf_tf[excel]`.

        Parameters
        ----------
        source : data frame, path of a CSV or Excel file, or open file
        t : column label, or those of the dates and of the times of day, optional
            By default a frame's index, or else the column t, or else the row numbers.
        time_unit, hold, y_sd, known, below, above
            As for `Record.from_frame`. Dates become `time_unit`, and numbers stay as they are.
        by : column label or list of them, optional
            The result is then a list, with a record for each group of rows.
        missing : column label, optional
            Rows in which this column is neither 0 nor empty hold no reading, whatever their cells
            say. It may be a flag such as MDV or EVID, or the dose itself.
        columns : dict, optional
            The labels of those signals that go by another name, as in {"Ta": "Outdoor air"}.
        fill : bool
            Whether to fill the inputs' empty cells: an impulse with 0, a held input with its last
            value, and any other on a straight line.
        sheet, sep, decimal, encoding, dayfirst : optional
            The workbook's sheet, the sign between cells, the decimal mark, the text's encoding,
            and whether 01/02/2024 is in February.
        na_values : optional
            Further words or numbers that stand for a missing value.
        date_format : str, optional
            Such as "%d/%m/%Y %H:%M". For numbers it may be "excel", "unix", "unix_ms" or "number".
        time_zone : str, optional
            That of local times, which change with daylight saving.
        """
        y, u = self._y_names, self._u_names or ()
        if self._equations is not None:
            y, u = self._equations.outputs, self._equations.declaration.inputs
        if y is None:
            raise ValueError(
                "this model has no names for its signals, so it cannot find their columns: build "
                "it with from_equations, or name the columns in Record.from_frame"
            )
        try:
            import pandas  # noqa: F401
        except ImportError as error:
            raise ImportError(
                "read needs pandas: install cdkf_tf with its extra, cdkf_tf[pandas]"
            ) from error
        from cdkf_tf.data.files import reader

        sep = " " if sep == r"\s+" else sep  # As pandas spells it.
        spelling = Spelling(
            sheet, sep, decimal, encoding, na_values, dayfirst, date_format, time_zone
        )
        request = Request(y, u, t, time_unit, y_sd, known, by, below, above)
        return reader.read(source, request, hold, columns, fill, spelling, missing)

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
