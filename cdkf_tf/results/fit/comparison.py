"""Choose among models that were fitted to the same data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.results.fit.fit import Fit, findings_of
from cdkf_tf.results.fit.likelihood_ratio import require_comparable, require_likelihood
from cdkf_tf.results.source import import_pandas
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.support.arrays import as_choice
from cdkf_tf.support.errors import FitWarning, warn

if TYPE_CHECKING:
    import pandas as pd

# Burnham and Anderson's rule of thumb for a difference in AIC.
_CLOSE, _CLEAR = 2.0, 10.0
_SANDWICH = (
    'errors="sandwich" does not change AIC and BIC, which trust the noise of each model and favour '
    "the larger if the innovations are correlated: lr_test allows for that."
)


class Candidate(NamedTuple):
    """One row of a comparison."""

    name: Any
    parameters: int
    loglik: float
    aic: float
    bic: float
    delta: float
    """How far the criterion lies above the best."""
    verdict: str
    diagnostics: str


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Reported):
    """Models side by side.

    Attributes
    ----------
    best : the name of the model with the lowest criterion
    criterion : "aic" or "bic"
    rows : tuple of (name, parameters, loglik, aic, bic, delta, verdict, diagnostics)
        In the order given. `delta` is how far the criterion lies above the best.
    notes : tuple of str
        What the comparison warned of, and the remarks in each fit's own summary.
    """

    best: Any
    criterion: str
    rows: tuple[Candidate, ...]
    notes: tuple[str, ...]

    def summary(self) -> Report:
        """The table and the verdicts, as text that a notebook shows as a table."""
        delta = f"Δ{self.criterion.upper()}"
        table = [["model", "parameters", "ln L", "AIC", "BIC", delta, "verdict"]]
        for row in self.rows:
            figures = [f"{value:.2f}" for value in (row.aic, row.bic, row.delta)]
            table.append(
                [str(row.name), str(row.parameters), f"{row.loglik:.3f}", *figures, row.verdict]
            )
        lines = [f"{row.name}: {row.diagnostics}" for row in self.rows]
        return report([table, "\n".join(lines), "\n".join(self.notes)])

    def to_frame(self) -> "pd.DataFrame":
        """The rows as a data frame, by the models' names."""
        return import_pandas().DataFrame(self.rows).set_index("name").rename_axis("model")


def compare(fits: Mapping[Any, Fit], *, criterion: str = "aic") -> Comparison:
    """Rank fits to the same readings by AIC or BIC.

    Parameters
    ----------
    fits : dict of Fit, by name
        They may differ in their states, parameters and inputs. They must count the same readings,
        and so must have equally many diffuse states and the same outliers.
    criterion : {"aic", "bic"}

    Returns
    -------
    Comparison
        It prints as a table, and has `best`, which is a name, `rows`, `notes` and `to_frame()`.
    """
    criterion = as_choice(criterion, "criterion", ("aic", "bic"))
    findings = _findings(fits)
    for name, one in findings.items():
        require_likelihood(one, f"the fit {name!r}")
    first, *others = findings
    for name in others:
        require_comparable(findings[first], findings[name], f"the fits {first!r} and {name!r}")
    scores = {name: getattr(fit, criterion) for name, fit in fits.items()}
    best = min(scores, key=scores.__getitem__)
    rows = []
    for name, fit in fits.items():
        delta = scores[name] - scores[best]
        verdict = _verdict(findings[name], None if name == best else delta)
        figures = (len(fit.names), fit.loglik, fit.aic, fit.bic, delta)
        rows.append(Candidate(name, *figures, verdict, findings[name].review.verdict))
    notes = _notes(findings)
    for note in notes:
        warn(note, FitWarning)
    remarks = (f"{name}: {text}" for name, one in findings.items() for text in one.review.remarks)
    if any(one.sandwich is not None for one in findings.values()):
        notes += (_SANDWICH,)
    return Comparison(best, criterion, tuple(rows), (*notes, *remarks))


def _findings(fits: Any) -> dict[Hashable, Findings]:
    if not isinstance(fits, Mapping):
        raise TypeError(
            "compare takes a dict of fits by name, as in {'small': fit1, 'large': fit2}, not a "
            f"{type(fits).__name__}"
        )
    if not fits:
        raise ValueError("compare needs at least one fit, but the dict is empty")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"{name!r} is a {type(fit).__name__}, but compare takes Fits")
    return {name: findings_of(fit) for name, fit in fits.items()}


def _verdict(findings: Findings, delta: float | None) -> str:
    if delta is None:
        rank = "best"
    elif delta < _CLOSE:
        rank = "about as good"
    else:
        rank = "worse" if delta < _CLEAR else "much worse"
    estimate = findings.estimate
    if estimate.fault:
        return f"{rank}, but did not converge"
    return f"{rank}, not all determined" if estimate.undetermined.any() else rank


def _notes(findings: Mapping[Hashable, Findings]) -> tuple[str, ...]:
    failed = [str(name) for name, one in findings.items() if one.estimate.fault]
    with_priors = [str(name) for name, one in findings.items() if one.log_prior is not None]
    notes = []
    if failed:
        notes.append(f"{', '.join(failed)} did not converge, and may be better than it looks here.")
    if with_priors:
        notes.append(
            f"With priors ({', '.join(with_priors)}), ln L is taken at the posterior mode, below "
            "its maximum, and every parameter counts in full however tight its prior. AIC and BIC "
            "are then too high, and only a rough guide: compare predictions on other data too."
        )
    return tuple(notes)
