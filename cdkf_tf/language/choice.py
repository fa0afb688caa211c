"""Whether a text's readings are the Gaussian filters' own, or need the update for any reading."""

from cdkf_tf.language import linearity
from cdkf_tf.language.equations import Equations
from cdkf_tf.language.linearity import Linear, Obstacle


def is_plain(equations: Equations) -> bool:
    """Whether they are all normal, of an instant, and with an sd that is free of the states.

    With `filter=` the sd may follow the states too: that filter then takes it in its own way.
    """
    if not _are_normal(equations):
        return False
    if "filter" in equations.declaration.options:
        return True
    signals = equations.expressions.signals
    if any("state" in signals[one.arguments[1]] for one in equations.readings):
        return False
    return not _needs_linear_start(equations) or isinstance(
        linearity.coefficients(equations), Linear
    )


def coefficients(equations: Equations) -> Linear | Obstacle:
    """Those of a Model, or why the equations give a NonlinearModel.

    Normal readings count as part of the equations, unless a start needs a Model. Others never do.
    """
    if is_plain(equations) or (_are_normal(equations) and not _needs_linear_start(equations)):
        return linearity.coefficients(equations)
    return linearity.dynamics(equations)


def _are_normal(equations: Equations) -> bool:
    return not equations.rates and all(one.family == "normal" for one in equations.readings)


def _needs_linear_start(equations: Equations) -> bool:
    return any(start.family != "normal" for start in equations.starts)
