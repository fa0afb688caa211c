"""The engines' messages speak of matrices and callables. This puts them in the equations' terms."""

import re

from cdkf_tf.language.equations import Equations

# In this order, since the later words are parts of the earlier phrases.
_TERMS = {
    r"give v_cov, x0_cov or w_cov some variance": "give a reading, a start or a state some noise",
    r'x0_cov="stationary" needs a stable F \(.*?\)': "a stationary start needs a stable drift",
    r'use x0_cov="stationary"': "use stationary()",
    r" B = H P Hᵀ \+ R": "",
    r"^F is not stable": "The drift is not stable",
    r"^\(F, G\) is not controllable": "Part of the model moves without noise",
    r"^\(F, [CH]\)": "The model",
    r"signs in F\b": "signs in the drift",
    r"\(v_cov or y_sd\)": "(its sd, or y_sd)",
    r"^(F|C|forcing) holds": "a coefficient of the drift holds",
    r"^(H|D|y_offset) holds": "a coefficient of a reading holds",
    r"\bF(?= has| is)": "the drift",
    r"^G\b": "the size of a noise",
    r"^drift\b": "the drift",
    r"^output\b|(?<=derivative of )output": "a reading's mean",
    r"\bv_cov\b": "a reading's variance",
    r"\bx0_mean\b": "a start's mean",
    r"\bx0_cov\b": "a start's variance",
    r"\btf\.sigmoid": "logistic",
    r"\btf\.(max|min)imum": r"\1",
    r"\btf\.(math\.)?": "",
    r"\bx\[0\]": "x",
}
_STATE = re.compile(r"where x = \((.*?)\)")


def in_terms_of(equations: Equations, cause: str) -> str:
    """A remark, or the cause of an undefined likelihood, with the states' names."""
    for theirs, ours in _TERMS.items():
        cause = re.sub(theirs, ours, cause)

    def named(match: re.Match[str]) -> str:
        pairs = zip(equations.states, match[1].split(", "), strict=False)
        return "where " + ", ".join(f"{name} = {value}" for name, value in pairs)

    return _STATE.sub(named, cause)
