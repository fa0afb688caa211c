"""What a saved fit holds. docs/reference/storage.md describes it, and `archive` the container."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cdkf_tf.data.plain import from_plain, to_plain
from cdkf_tf.data.record import Record, blanked
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.profile.intervals import Intervals
from cdkf_tf.inference.profile.quantity import Region
from cdkf_tf.likelihood.effects.inferred import Inferred
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.likelihood.sandwich import Sandwich
from cdkf_tf.results.fit.effects import Effects
from cdkf_tf.results.fit.findings import SUMMARY_LEVEL, Findings, Review, log_prior_of
from cdkf_tf.results.fit.named_values import Naming
from cdkf_tf.results.storage import archive, saved_model
from cdkf_tf.results.storage.archive import array, entry, texts
from cdkf_tf.support.arrays import Array

_KIND = "fit"
# Another solver, machine or release gives the same model's ln L to well within these.
_ABSOLUTE, _RELATIVE = 1e-5, 1e-7
NOT_THE_MODEL = "this is not the model that was saved"


def records_content(records: Sequence[Record]) -> list[dict[str, Any]]:
    """Records, as `archive` takes them."""
    return [{**plain, "arrays": arrays} for plain, arrays in map(to_plain, records)]


def records_from(content: Mapping[str, Any]) -> tuple[Record, ...]:
    """The records under the key "records"."""
    records = tuple(from_plain(one, one["arrays"]) for one in entry(content, "records", list))
    if len({(len(record.y_names), len(record.u_names)) for record in records}) != 1:
        raise ValueError("there is no record, or the records have different signals")
    return records


def naming_content(naming: Naming) -> dict[str, Any]:
    """The parameters' names and values, as `archive` takes them."""
    return {
        "declared": naming.declared,
        "free": naming.free,
        "labels": naming.labels,
        "names": list(naming.params),
        "values": np.array(list(naming.params.values()), float),
    }


def naming_from(content: Mapping[str, Any], records: Sequence[Record]) -> Naming:
    """The reverse of `naming_content`."""
    names, free, labels = (texts(content, key) for key in ("names", "free", "labels"))
    params = dict(zip(names, array(content, "values", len(names)).tolist(), strict=True))
    if not set(free) <= set(params) or len(labels) not in (0, len(records)):
        raise ValueError("the parameters' names do not agree")
    known = [record.known for record in records]
    return Naming(texts(content, "declared"), free, params, labels, known)


def save(findings: Findings, path: Any) -> None:
    """Write a fit, with all that its summary shows."""
    region, review = findings.region, findings.review
    found = findings.confidence(SUMMARY_LEVEL)
    plain, arrays = findings.estimate.as_data()
    content = {
        "records": records_content(findings.records),
        "outliers": np.hstack(findings.outliers) if findings.robust else None,
        "parameters": naming_content(findings.naming),
        "search": {"lower": region.lower, "upper": region.upper, "start": region.start},
        "estimate": {**plain, "arrays": arrays},
        "start_logliks": findings.start_logliks.astype(float),
        "log_prior": None if findings.log_prior is None else float(findings.log_prior),
        "prior_note": findings.prior_note,
        "nobs": int(findings.nobs),
        "intervals": {"ends": found.ends, "profiled": found.profiled},
        "review": review._asdict(),
        "identity": _identity(findings),
        **_effects_content(findings.effects),
        **saved_model.content_of(findings.equations),
    }
    if findings.sandwich is None:
        archive.write(
            path, _KIND, content, saved_model.version_for(findings.equations, findings.records)
        )
        return
    # A reader of version 1 would take the errors for the Hessian's, and profile the likelihood.
    further = {"sandwich": findings.sandwich._asdict(), "run_names": findings.run_names}
    archive.write(path, _KIND, content | further, version=2)


def _identity(findings: Findings) -> dict[str, Any]:
    """What tells the model again: its own fixed values, and how closely it repeats its ln L."""
    if findings.kept_identity is not None:
        return findings.kept_identity
    problem = findings.problem
    again = -problem.evaluate(findings.estimate.x, gradient=False).chi
    usual = _ABSOLUTE + _RELATIVE * abs(findings.loglik)
    return {
        "declared_values": np.array(problem.engine.parameters.values, float),
        "tolerance": usual + 2 * abs(again - findings.loglik),
    }


def load(path: Any, model: Any) -> Findings:
    """Read a fit, and join it to the model that is given, or else to the one that it holds."""
    saved_model.require_model(model)
    findings = archive.read(path, _KIND, _findings_from)
    values, join = _identity(findings)["declared_values"], functools.partial(_with_model, findings)
    return saved_model.joined(path, model, findings.equations, values, join) or findings


def _findings_from(content: dict[str, Any]) -> Findings:
    records = records_from(content)
    naming = naming_from(content["parameters"], records)
    count, sizes = len(naming.free), [record.t.size for record in records]
    shape = (len(records[0].y), sum(sizes))
    fitted, robust = records, content["outliers"] is not None
    if robust:
        masks = np.hsplit(array(content, "outliers", *shape, dtype=bool), np.cumsum(sizes)[:-1])
        fitted = tuple(map(blanked, records, masks))
    search, found, review, identity = (
        content[key] for key in ("search", "intervals", "review", "identity")
    )
    estimate = _estimate_from(content["estimate"], count)
    ends, profiled = array(found, "ends", count, 2), array(found, "profiled", count, dtype=bool)
    array(identity, "declared_values", len(naming.declared))
    entry(identity, "tolerance", float)
    return Findings(
        records,
        fitted,
        naming,
        Region(estimate, *(array(search, key, count) for key in ("lower", "upper", "start"))),
        array(content, "start_logliks", None),
        entry(content, "log_prior", float, type(None)),
        source=None,
        prior_note=entry(content, "prior_note", str),
        robust=robust,
        sandwich=_sandwich_from(content["sandwich"], count) if "sandwich" in content else None,
        run_names=texts(content, "run_names") if "sandwich" in content else (),
        kept_nobs=entry(content, "nobs", int),
        kept_review=Review(
            array(review, "standardized", *shape),
            None if review["effects"] is None else array(review, "effects", *shape, None),
            entry(review, "verdict", str),
            texts(review, "remarks"),
        ),
        kept_intervals={(SUMMARY_LEVEL, "wald"): Intervals(ends, profiled)},
        kept_identity=identity,
        kept_effects=_effects_from(content, records),
        kept_equations=saved_model.equations_from(content),
    )


def _sandwich_from(content: dict[str, Any], count: int) -> Sandwich:
    plain, df = array(content, "plain", count, None), array(content, "df", count)
    return Sandwich(plain, df, entry(content, "clusters", int))


def _effects_content(effects: Effects | None) -> dict[str, Any]:
    if effects is None:
        return {}
    return {"effects": {key: getattr(effects, key) for key in ("names", "mean", "sd", "modes")}}


def _effects_from(content: dict[str, Any], records: Sequence[Record]) -> Effects | None:
    if "effects" not in content:
        return None
    saved, count = entry(content, "effects", dict), len(records)
    names = texts(saved, "names")
    mean, sd = (array(saved, key, count, len(names)) for key in ("mean", "sd"))
    return Effects.of(names, Inferred(mean, sd, array(saved, "modes", count, dtype=int)), records)


def _estimate_from(content: dict[str, Any], count: int) -> Estimate:
    arrays = content["arrays"]
    for key, shape in (("x", [count]), ("factor", [count, None]), ("directions", [None, count])):
        array(arrays, key, *shape)
    entry(content, "fault", str, type(None))
    entry(content["optimizer"], "fun", float)
    return Estimate.from_data(content, arrays)


def problem_with(
    model: Any, naming: Naming, declared_values: Array, records: Sequence[Record]
) -> Problem:
    """The model's problem on saved records. It must have the parameters that were saved."""
    parameters = model.engine.parameters
    if parameters.names != naming.declared:
        raise ValueError(
            f"{NOT_THE_MODEL}: it has the parameters {list(parameters.names)}, but the saved one "
            f"had {list(naming.declared)}"
        )
    for name, now, then in zip(naming.declared, parameters.values, declared_values, strict=True):
        used = naming.params.get(name, now)
        if name not in parameters.free_names and not np.isnan(now) and now not in (then, used):
            raise ValueError(f"{NOT_THE_MODEL}: it fixes {name} at {now:g}, not at {used:g}")
    try:
        problem = Problem(model.engine, records, dict(naming.params))
    except ValueError as error:
        raise ValueError(f"{NOT_THE_MODEL}: {error}") from error
    if problem.layout.names != naming.free:
        raise ValueError(f"{NOT_THE_MODEL}: other parameters are fixed, or per record")
    return problem


def _with_model(findings: Findings, model: Any) -> Findings:
    """Refuse a model that does not give the stored likelihood at the stored estimate."""
    identity, x = findings.kept_identity, findings.estimate.x
    assert identity is not None
    problem = problem_with(model, findings.naming, identity["declared_values"], findings.fitted)
    try:
        loglik = -problem.evaluate(x, gradient=False).chi
    except ValueError as error:
        raise ValueError(f"{NOT_THE_MODEL}: {error}") from error
    if not abs(loglik - findings.loglik) <= identity["tolerance"]:
        raise ValueError(
            f"{NOT_THE_MODEL}: at the saved estimates it gives ln L = {loglik:.6f}, but the saved "
            f"one gave {findings.loglik:.6f}"
        )
    now, then = log_prior_of(problem, x), findings.log_prior
    if (now is None) != (then is None) or not np.isclose(now or 0, then or 0, _RELATIVE, _ABSOLUTE):
        raise ValueError(f"{NOT_THE_MODEL}: its priors differ")
    return replace(findings, source=(model, problem))
