"""Whether a text's readings are the Gaussian filters' own, or need the update for any reading."""

from cdkf_tf.language import linearity
from cdkf_tf.language.equations import Equations
from cdkf_tf.language.linearity import Linear


def is_plain(equations: Equations) -> bool:
    """Whether they are all normal, of an instant, and with an sd that is free of the states.

    With `filter=` the sd may follow the states too: that filter then takes it in its own way.
    """
    readings, signals = equations.readings, equations.expressions.signals
    if equations.rates or any(one.family != "normal" for one in readings):
        return False
    if "filter" in equations.declaration.options:
        return True
    if any("state" in signals[one.arguments[1]] for one in readings):
        return False
    # The nonlinear filters have no stationary or diffuse start.
    return (
        all(start.family == "normal" for start in equations.starts)
        or isinstance(linearity.coefficients(equations), Linear)
        or not isinstance(linearity.dynamics(equations), Linear)
    )
