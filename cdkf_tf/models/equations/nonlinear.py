"""The arguments of a NonlinearModel, from equations."""

from typing import Any

from cdkf_tf.language.equations import Equations
from cdkf_tf.language.places import nearest
from cdkf_tf.language.tokens import canonical
from cdkf_tf.models.equations import functions


def arguments(equations: Equations, why: str, is_plain: bool) -> dict[str, Any]:
    """All but `th` and the solver's. `why` says what makes the model nonlinear.

    Unless the readings are plain, the outputs are the states.
    """
    for name, start in zip(equations.states, equations.starts, strict=True):
        if start.family != "normal":
            raise start.place.error(
                f"a {start.family} start needs linear equations, but {why}: write {name}(0) ~ "
                "normal(mean, sd), where the mean may be a parameter"
            )
    means, sds = functions.start_moments(equations)
    outputs = [reading.arguments[0] for reading in equations.readings]
    nonnegative = equations.declaration.options.get("nonnegative", ())
    positions = [_position(name, equations.states) for name in nonnegative]
    th = equations.declaration.th
    for i in positions:
        (mean,) = equations.expressions.evaluate(
            [means[i]], lambda node: th[node.value].value, tensors=False
        )
        if mean < 0:
            raise equations.starts[i].place.error(
                f"{equations.states[i]} is nonnegative, but starts at {mean:g}: raise that to 0"
            )
    return {
        "drift": functions.of_signals(equations, equations.drift),
        "output": functions.of_signals(equations, outputs) if is_plain else _states,
        "G": functions.noise(equations),
        "x0_mean": functions.of_th(equations, means),
        "x0_cov": functions.covariance(equations, sds),
        "w_cov": 1,
        "v_cov": functions.errors(equations) if is_plain else 0,
        "inputs": len(equations.declaration.inputs),
        **functions.delay(equations),
        **({"nonnegative": positions} if positions else {}),
    }


def _states(t: Any, x: Any, u: Any, th: Any) -> list[Any]:
    return list(x)


def _position(name: str, states: tuple[str, ...]) -> int:
    if canonical(name) not in states:
        raise ValueError(
            f"nonnegative names {name!r}, which is no state{nearest(name, states)}: the states are "
            f"{', '.join(states)}"
        )
    return states.index(canonical(name))
