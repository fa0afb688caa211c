"""The same model with some of its parameters fixed, as a nested model needs."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cdkf_tf.parameters.declared import Parameters, by_name, split_name
from cdkf_tf.parameters.param import Param
from cdkf_tf.support.arrays import as_number


def fixing(model: Any, given: Any) -> Any:
    """A copy of the model in which the given parameters are fixed, for all records alike."""
    parameters = model.engine.parameters
    values = _values(parameters, given)
    other = copy.copy(model)
    other.engine = model.engine.with_parameters(parameters.fixing(values))
    if model._equations is not None:
        declaration = model._equations.declaration
        th = declaration.th | {
            name: Param(value, declaration.th[name].lower, declaration.th[name].upper, fixed=True)
            for name, value in values.items()
        }
        other._equations = replace(model._equations, declaration=declaration._replace(th=th))
    return other


def _values(parameters: Parameters, given: Any) -> dict[str, float]:
    """The values by name. A name alone stands for its declared value."""
    given = by_name(given)
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Mapping | list | tuple) or not all(isinstance(n, str) for n in names):
        raise TypeError(
            f"fixing takes a dict such as {{'a': 0.3}}, or a list of names, but got {given!r}"
        )
    values = {}
    for name in names:
        base = split_name(name)[0]
        if name not in parameters.names and base in parameters.names:
            raise ValueError(
                f"{name} is one record's value: fix {base} itself, and give each record its own "
                "value with known="
            )
        i = parameters.position(name)
        value = given[name] if isinstance(given, Mapping) else parameters.values[i]
        values[name] = as_number(value, f"the value of {name}")
        if not parameters.lower[i] <= values[name] <= parameters.upper[i]:
            raise ValueError(
                f"cannot fix {name} at {values[name]:g}, outside its bounds "
                f"[{parameters.lower[i]:g}, {parameters.upper[i]:g}]"
            )
    return values
