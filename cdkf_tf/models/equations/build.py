"""`from_equations`: read a text, and choose the kind of model."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cdkf_tf.engines.readings.engine import dynamics_of, unwrapped
from cdkf_tf.language import choice, linearity
from cdkf_tf.language.declaration import Declaration
from cdkf_tf.language.equations import Equations, read
from cdkf_tf.language.linearity import Linear, Obstacle
from cdkf_tf.language.readings import Sensing
from cdkf_tf.models.equations import linear as as_linear
from cdkf_tf.models.equations import nonlinear as as_nonlinear
from cdkf_tf.models.equations import wording
from cdkf_tf.models.linear import Model
from cdkf_tf.models.named import name_after
from cdkf_tf.models.nonlinear import NonlinearModel
from cdkf_tf.results.storage import saved_model
from cdkf_tf.support.errors import UndefinedLikelihoodError

_OURS = ("linear", "nonnegative")
# The models' keywords that the text settles.
_WRITTEN = ("D", "y_offset", "forcing", "delay", "inputs", "readings")


def from_equations(
    text: str,
    inputs: Sequence[str] | str = (),
    th: Mapping[str, Any] | None = None,
    tables: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """A Model if the equations are linear in the states and inputs, and else a NonlinearModel.

    The text is parsed and never run. Its lines may come in any order::

        loss = (T - outdoor) / R                    # a definition
        dT = (heater - loss) / C * dt + s * dw      # a state
        T(0) ~ normal(19, 2)                        # its start
        indoor ~ normal(T, 0.05)                    # a reading, named as its column

    Parameters
    ----------
    text : str
    inputs : list of str
        The inputs' names, in the order of a record's rows.
    th : dict of numbers or Param
    tables : dict, optional
        Each is a pair of arrays (x, y), and is called by its name as a smooth function.
    nonnegative : list of str, optional
        The states that cannot fall below zero. Such a bound makes the model nonlinear.
    linear : bool, optional
        True refuses equations that are not linear, and shows why. False gives a NonlinearModel.
    **options
        The model's other keywords, such as `solver`.
    """
    return build(Declaration.of(text, inputs, th, tables, options))


def build(declaration: Declaration) -> Model | NonlinearModel:
    """The same from checked arguments."""
    equations = read(declaration)
    is_plain = choice.is_plain(equations)
    found = _linear_or_why_not(equations, choice.coefficients(equations))
    model = _model(equations, found, is_plain)
    if is_plain or declaration.options or isinstance(found, Linear):
        return model
    if isinstance(exact := linearity.dynamics(equations), Linear):
        # Only the readings are not linear, and no solver is asked for, so none is needed.
        model.engine = _model(equations, exact, is_plain).engine
    return model


def _model(equations: Equations, found: Linear | str, is_plain: bool) -> Any:
    declaration = equations.declaration
    kind: Any
    if isinstance(found, Linear):
        kind, why = Model, "they are linear"
        arguments = as_linear.arguments(equations, found, is_plain)
    else:
        kind, why = NonlinearModel, found
        arguments = as_nonlinear.arguments(equations, found, is_plain)
    if not is_plain:
        arguments["readings"] = Sensing.of(equations)
    options = {name: one for name, one in declaration.options.items() if name not in _OURS}
    _require_keywords(options, kind, why)
    try:
        model = kind(**arguments, th=declaration.th, **options)
    except UndefinedLikelihoodError as error:
        raise _placed(error, equations) from None
    name_after(model, equations)
    reword = functools.partial(wording.in_terms_of, equations)
    dynamics_of(model.engine).solver.structure.reword = reword
    if not is_plain:
        unwrapped(model.engine).motion.structure.reword = reword
    return model


saved_model.build_with(build)


def _linear_or_why_not(equations: Equations, found: Linear | Obstacle) -> Linear | str:
    options = equations.declaration.options
    wanted = options.get("linear")
    if not isinstance(wanted, bool | np.bool_ | None):
        raise TypeError(f"linear must be True, False or None, but is {wanted!r}")
    if wanted is not None and not wanted:
        return "linear is False"
    if isinstance(found, Obstacle):
        if wanted:
            raise found.place.error(f"this {found.cause}: rewrite it, or leave out linear=True")
        return f"{found.place.excerpt} in line {found.place.line} {found.cause}"
    if "filter" in options and not (wanted or choice.is_plain(equations)):
        return "filter is given"
    if wanted and options.get("nonnegative"):
        raise ValueError("nonnegative makes a model nonlinear: leave out that, or linear=True")
    return "nonnegative bounds a state" if options.get("nonnegative") else found


def _require_keywords(options: Mapping[str, Any], kind: type, why: str) -> None:
    offered = inspect.signature(kind).parameters.values()
    taken = [one.name for one in offered if one.kind == one.KEYWORD_ONLY]
    taken = [name for name in taken if name not in (*_WRITTEN, *_OURS)]
    hint = ". For a NonlinearModel, pass linear=False" if kind is Model else ""
    for name in (name for name in options if name not in taken):
        raise TypeError(
            f"from_equations cannot take {name}=. The equations give a {kind.__name__}, as {why}, "
            f"and its keywords are {', '.join(taken)}{hint}"
        )


def _placed(error: UndefinedLikelihoodError, equations: Equations) -> UndefinedLikelihoodError:
    """The fault of the declared values, at its place in the text if that can be found."""
    expressions, th = equations.expressions, equations.declaration.th
    arguments = (one for part in (*equations.starts, *equations.readings) for one in part.arguments)
    noise = (size for row in equations.noise for size in row)
    used = expressions.needed(
        [*equations.drift, *noise, *arguments, *equations.rates, *equations.delays]
    )
    fixed = [position for position in used if not expressions.signals[position]]
    with np.errstate(all="ignore"):
        numbers = expressions.evaluate(fixed, lambda node: th[node.value].value, tensors=False)
    values = dict(zip(fixed, numbers, strict=True))
    for position in used:
        node, value = expressions.nodes[position], values.get(position, 0)
        divides = node.kind == "/" and values.get(node.parts[1]) == 0
        if divides or not np.isfinite(value):
            parts = expressions.needed([node.parts[1] if divides else position])
            names = [expressions.nodes[one].value for one in parts]
            where = ", ".join(f"{name} = {th[name].value:g}" for name in th if name in names)
            fault = "divides by zero" if divides else f"comes to {value}"
            text = f"this {fault} at {where}: declare other values in th"
            return UndefinedLikelihoodError(*expressions.places[position].error(text).args)
    for name, start in zip(equations.states, equations.starts, strict=True):
        if start.family == "stationary" and ("stable" in str(error) or "x0_mean" in str(error)):
            text = (
                "a stationary start needs dynamics that die away, also in the states that drive "
                f"it: check the signs, or write {name}(0) ~ diffuse() or ~ normal(mean, sd)"
            )
            return UndefinedLikelihoodError(f"{start.place.error(text)}\n{error}")
    return error
