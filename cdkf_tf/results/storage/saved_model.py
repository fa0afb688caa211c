"""A model of equations within a saved result. docs/reference/storage.md describes the entries."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cdkf_tf.data.record import Record
from cdkf_tf.language import choice
from cdkf_tf.language.declaration import Declaration
from cdkf_tf.language.equations import Equations, read
from cdkf_tf.parameters.param import Param, RandomEffect
from cdkf_tf.results.storage.archive import array, entry, texts
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import CdkfWarning, warn

_builders: list[Callable[[Declaration], Any]] = []


def build_with(build: Callable[[Declaration], Any]) -> None:
    """The models stand above this layer, so they say how one is built."""
    _builders[:] = [build]


def equations_of(source: tuple[Any, ...] | None, kept: Equations | None) -> Equations | None:
    """Those of a result's model, or else those that its file held."""
    return (None if source is None else source[0]._equations) or kept


def content_of(equations: Equations | None) -> dict[str, Any]:
    """The entry "model" as `archive` takes it, or no entry if the model cannot be saved."""
    if equations is None:
        return {}
    text, inputs, th, tables, options = equations.declaration
    priors = {name: None if param.fixed else param.prior for name, param in th.items()}
    for name in (name for name, one in priors.items() if one is not None and not _is_scipys(one)):
        warn(
            f"the prior of {name} is not one of scipy.stats's own distributions, so the file "
            "cannot hold the model: to open it whole, pass model=",
            CdkfWarning,
        )
        return {}
    saved = {
        "text": text,
        "inputs": inputs,
        "parameters": [_param_content(name, th[name], priors[name]) for name in th],
        "tables": [{"name": name, "x": one.x, "y": one.y} for name, one in tables.items()],
        "options": options,
        **({} if choice.is_plain(equations) else {"matched": True}),
    }
    return {"model": saved}


def _family(name: Any) -> Any:
    """The distribution of that name in scipy.stats, or None. Nothing else there can be reached."""
    from scipy import stats

    found = vars(stats).get(name)
    return found if isinstance(found, stats.rv_continuous) else None


def _is_scipys(prior: Any) -> bool:
    # A user's subclass may have another density under the same name.
    return type(_family(prior.dist.name)) is type(prior.dist)


def _param_content(name: str, param: Param, prior: Any) -> dict[str, Any]:
    if prior is not None:
        keywords = {key: float(value) for key, value in prior.kwds.items()}
        prior = {"name": prior.dist.name, "args": list(map(float, prior.args)), "kwds": keywords}
    numbers = {key: float(getattr(param, key)) for key in ("value", "lower", "upper")}
    flags = {key: bool(getattr(param, key)) for key in ("fixed", "per_record")}
    if isinstance(param, RandomEffect):
        numbers["effect_tolerance"] = param.tolerance
    return {"name": name, **numbers, **flags, "prior": prior}


def version_for(equations: Equations | None, records: Sequence[Record]) -> int:
    """The earliest format whose readers would not take the readings for something else."""
    has_limits = any(record.below.any() or record.above.any() for record in records)
    return 2 if has_limits or (equations and not choice.is_plain(equations)) else 1


def equations_from(content: Mapping[str, Any]) -> Equations | None:
    """The equations under the key "model", if the file has any."""
    if "model" not in content:
        return None
    saved = entry(content, "model", dict)
    th = {entry(one, "name", str): _param_from(one) for one in entry(saved, "parameters", list)}
    tables = {
        entry(one, "name", str): (array(one, "x", None), array(one, "y", None))
        for one in entry(saved, "tables", list)
    }
    text, options = entry(saved, "text", str), entry(saved, "options", dict)
    equations = read(Declaration.of(text, texts(saved, "inputs"), th, tables, options))
    if saved.get("matched") or choice.is_plain(equations):
        return equations
    # Without that entry, an sd that follows the state was taken at the filter's mean.
    return read(equations.declaration._replace(options={**options, "filter": "ekf"}))


def _param_from(content: Mapping[str, Any]) -> Param:
    if "effect_tolerance" in content:
        return RandomEffect(tolerance=entry(content, "effect_tolerance", float))
    prior = entry(content, "prior", dict, type(None))
    if prior is not None:
        family = _family(entry(prior, "name", str))
        if family is None:
            raise ValueError(f"SciPy has no distribution {prior['name']!r}")
        keywords = {key: float(value) for key, value in entry(prior, "kwds", dict).items()}
        prior = family(*map(float, entry(prior, "args", list)), **keywords)
    numbers = (entry(content, key, float) for key in ("value", "lower", "upper"))
    flags = {key: entry(content, key, bool) for key in ("fixed", "per_record")}
    return Param(*numbers, **flags, prior=prior)


def require_model(model: Any) -> None:
    """Refuse what `load` cannot take as its model."""
    if model is not None and model is not False and not hasattr(model, "engine"):
        raise TypeError(f"model must be a Model or a NonlinearModel, not {type(model).__name__}")


def joined(
    path: Any, model: Any, equations: Equations | None, values: Array, join: Callable[[Any], Any]
) -> Any:
    """`join` of the given model, or else of the file's own with its declared `values`, or None."""
    if model is not None or equations is None:
        return join(model) if model else None
    try:
        own = _builders[0](equations.declaration)
        return join(own.with_values(own.engine.parameters.by_names(values)))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"cannot open {path} with the model that it holds ({error}): pass model=False for the "
            "results alone"
        ) from error
