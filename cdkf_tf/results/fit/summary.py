"""A fit as text and as a data frame."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from cdkf_tf.inference.profile.intervals import Intervals, normal_quantile
from cdkf_tf.inference.search.routes import SAME_MAXIMUM
from cdkf_tf.parameters.declared import split_name
from cdkf_tf.results.fit.derived import MARGINAL, PROFILED
from cdkf_tf.results.fit.findings import SAME_OPTIMUM, SUMMARY_LEVEL, Findings
from cdkf_tf.results.source import import_pandas
from cdkf_tf.results.tables import Report, Table, interval_header, report
from cdkf_tf.support import lists

if TYPE_CHECKING:
    import pandas as pd

# Past this many records, a per-record parameter gets one row of its own table.
_MOST_LISTED = 12
_MOST_CORRELATED = 12


def aic(findings: Findings) -> float:
    """Akaike's criterion, which only a fit of the likelihood has."""
    if findings.run_names:
        return np.nan
    return 2 * len(findings.naming.free) - 2 * findings.loglik


def bic(findings: Findings) -> float:
    """Schwarz's criterion, which only a fit of the likelihood has."""
    if findings.run_names:
        return np.nan
    return len(findings.naming.free) * float(np.log(max(findings.nobs, 1))) - 2 * findings.loglik


def agreed(findings: Findings) -> int:
    """How many starts reached the best optimum."""
    return int(np.sum(findings.start_logliks >= findings.top - SAME_OPTIMUM))


def message(findings: Findings) -> str:
    """How the search ended, with all that it warned of."""
    estimate, starts = findings.estimate, findings.start_logliks.size
    lines = [] if estimate.fault else ["Converged to a checked optimum."]
    lines += _on_focus(findings)
    if findings.sandwich is not None and not estimate.fault:
        lines.append(findings.sandwich.text)
    if findings.log_prior is not None and findings.sandwich is not None:
        lines.append("The model has priors, which count in the estimate and in its errors.")
    elif findings.log_prior is not None:
        lines.append(
            "The model has priors, so the estimate is the posterior mode, and its errors and "
            "intervals are the posterior's by Laplace's approximation. posterior() samples it."
        )
    if findings.prior_note:
        lines.append(findings.prior_note)
    if starts > 1:
        lines.append(f"{agreed(findings)} of {starts} starts agreed.")
    return "\n".join(lines + _on_maxima(findings) + [note for _, note in estimate.notes])


def _on_focus(findings: Findings) -> list[str]:
    """What was minimised, if not -ln L."""
    run = findings.run_names
    if not run:
        return []
    noise = [name for name in findings.naming.free if name not in run]
    rest = (
        f" With those held, the likelihood then gave the noise: {lists.listed(noise)}."
        if noise
        else ""
    )
    return [f"The error of the free run (simulation) was minimised over {lists.listed(run)}.{rest}"]


def _on_maxima(findings: Findings) -> list[str]:
    """How many starts the fit tried of its own accord, and whether another end matters."""
    maxima, lines = findings.estimate.maxima, []
    tried = sum(one.count for one in maxima)
    if tried > findings.start_logliks.size:
        reached = sum(one.count for one in maxima if one.loglik > findings.top - SAME_MAXIMUM)
        lines.append(
            f"As its end was in doubt, the fit tried {tried} starts in all, of which {reached} "
            "reached this ln L."
        )
    if len(maxima) > 1 and not findings.estimate.fault:
        gap = maxima[0].loglik - maxima[1].loglik
        if gap < normal_quantile(SUMMARY_LEVEL) ** 2 / 2:
            how = "is as high" if gap < SAME_MAXIMUM else f"is only {gap:.2g} lower in ln L"
            lines.append(
                f"Another maximum {how}, so the data do not rule it out, although the intervals "
                "may: see fit.maxima."
            )
    return lines


def summarise(findings: Findings) -> Report:
    """The heading, the estimates, their correlations and the verdicts."""
    found = findings.confidence(SUMMARY_LEVEL)
    crowds = _crowds(findings)
    hidden = {name for names in crowds.values() for name in names}
    listed = np.array([name not in hidden for name in findings.naming.free])
    review = findings.review
    closing = [message(findings), review.verdict]
    closing += [f"Note: {remark.rstrip('.')}." for remark in review.remarks]
    profiled = PROFILED if findings.log_prior is None else MARGINAL
    return report(
        [
            _heading(findings),
            _estimates(findings, found, hidden),
            profiled if found.profiled[listed].any() else "",
            _crowd_table(findings, crowds),
            "fit.to_frame() lists each record's own estimates." if crowds else "",
            _correlations(findings, listed),
            "" if findings.effects is None else findings.effects.table,
            "\n".join(closing),
        ]
    )


def _heading(findings: Findings) -> str:
    first, count = findings.records[0], len(findings.records)
    heading = f"Fit of {', '.join(first.y_names)}"
    heading += f" to {', '.join(first.u_names)}" if first.u_names else ""
    heading += f": {findings.nobs} observations"
    heading += f" in {count} records" if count > 1 else ""
    if findings.robust:
        outliers = sum(int(mask.sum()) for mask in findings.outliers)
        heading += f", with {outliers} more left out as outliers" if outliers else ", no outliers"
    if findings.run_names:
        return heading + '\nfocus = "simulation": ln L was not maximised, so there is no AIC or BIC'
    heading += f"\nln L = {findings.loglik:.4f}   "
    if findings.log_prior is None:
        return heading + f"AIC = {aic(findings):.2f}   BIC = {bic(findings):.2f}"
    return (
        heading + f"ln posterior = {findings.logpost:.4f}   (AIC and BIC take no account of priors)"
    )


def _statuses(findings: Findings) -> list[str]:
    """For each free parameter, why it has no standard error, or nothing."""
    estimate = findings.estimate
    return np.select(
        [estimate.on_bound, estimate.ran_off, np.isinf(estimate.stderr), np.isnan(estimate.stderr)],
        ["on a bound", "ran off", "undetermined", "none"],
        "",
    ).tolist()


def _estimates(findings: Findings, found: Intervals, hidden: set[str]) -> Table:
    positions = {name: i for i, name in enumerate(findings.naming.free)}
    statuses, errors = _statuses(findings), findings.estimate.stderr
    rows = [["parameter", "estimate", "std. error", *interval_header(SUMMARY_LEVEL), ""]]
    for name, value in findings.naming.params.items():
        if name in hidden:
            continue
        rest = ["fixed", "", "", ""]
        if name in positions:
            i = positions[name]
            ends = ["" if findings.estimate.fault else f"{end:.6g}" for end in found.ends[i]]
            rest = [statuses[i] or f"{errors[i]:.3g}", *ends, "*" if found.profiled[i] else ""]
        rows.append([name, f"{value:.6g}", *rest])
    if len(rows) == 1:
        return []
    return rows if any(row[-1] for row in rows) else [row[:-1] for row in rows]


def _crowds(findings: Findings) -> dict[str, list[str]]:
    """The per-record parameters that have too many estimates to list, with those estimates."""
    naming, crowds = findings.naming, defaultdict(list)
    if len(naming.labels) > _MOST_LISTED:
        for name in naming.params:
            if name not in naming.declared:
                crowds[split_name(name)[0]].append(name)
    return crowds


def _crowd_table(findings: Findings, crowds: dict[str, list[str]]) -> Table:
    errors = dict(zip(findings.naming.free, findings.estimate.stderr, strict=True))
    rows = [["per record", "records", "least", "median", "greatest", "median std. error"]]
    for base, names in crowds.items():
        values = [findings.naming.params[name] for name in names]
        own = np.array([errors[name] for name in names if name in errors])
        finite = own[np.isfinite(own)]
        error = f"{np.median(finite):.3g}" if finite.size else "none" if own.size else "fixed"
        error += f" ({own.size - finite.size} have none)" if 0 < finite.size < own.size else ""
        spread = (f"{value:.6g}" for value in np.quantile(values, [0, 0.5, 1]))
        rows.append([base, str(len(names)), *spread, error])
    return rows if crowds else []


def _correlations(findings: Findings, listed: np.ndarray) -> Table:
    estimate = findings.estimate
    known = np.flatnonzero(np.isfinite(estimate.stderr) & (estimate.stderr > 0) & listed)
    if not 1 < known.size <= _MOST_CORRELATED:
        return []
    unit = estimate.factor[known] / estimate.stderr[known, None]
    names, corr = [findings.naming.free[i] for i in known], unit @ unit.T
    return [["correlation", *names[:-1]]] + [
        [names[i], *(f"{corr[i, j]:.2f}" if j < i else "" for j in range(known.size - 1))]
        for i in range(1, known.size)
    ]


def to_frame(findings: Findings, level: float) -> "pd.DataFrame":
    """A row for each parameter."""
    pandas, naming, found = import_pandas(), findings.naming, findings.confidence(level)
    free = {
        "stderr": findings.estimate.stderr,
        "low": found.ends[:, 0],
        "high": found.ends[:, 1],
        "profiled": found.profiled,
        "status": [status or "estimated" for status in _statuses(findings)],
    }
    frame = pandas.DataFrame(free, index=list(naming.free)).reindex(list(naming.params))
    frame.insert(0, "estimate", list(naming.params.values()))
    frame = frame.assign(profiled=frame.profiled.eq(True), status=frame.status.fillna("fixed"))
    return frame.rename_axis("parameter")
