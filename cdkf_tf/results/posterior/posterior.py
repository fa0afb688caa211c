"""The result of sampling a posterior."""

from collections.abc import Callable, Sequence
from dataclasses import FrozenInstanceError, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.inference.sample.sampler import libraries
from cdkf_tf.language import figures
from cdkf_tf.parameters.declared import by_name, split_name
from cdkf_tf.results.fit.derived import Derived
from cdkf_tf.results.fit.findings import SUMMARY_LEVEL, position_among
from cdkf_tf.results.fit.named_values import quantity_of
from cdkf_tf.results.plots import posterior_plots
from cdkf_tf.results.posterior import sample
from cdkf_tf.results.posterior.mixture import Result, mixed
from cdkf_tf.results.posterior.sample import Sampled
from cdkf_tf.results.prediction import Prediction
from cdkf_tf.results.source import import_pandas
from cdkf_tf.results.states import States
from cdkf_tf.results.tables import Report, Reported, interval_header, report
from cdkf_tf.support.arrays import Array, as_count, as_level, frozen

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Past this many records, the summary leaves out the per-record parameters.
_MOST_LISTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class DerivedDraws(Derived):
    """A function of the parameters, over a posterior's draws.

    Attributes
    ----------
    value, stderr : floats, or arrays of the function's shape
        Its posterior mean and standard deviation.
    interval : (low, high)
        The quantiles that leave equal shares in both tails.
    draws : array, shape (chains, draws, ...)
    """

    draws: Array


class Posterior(Reported):
    """The frozen result of a model's `posterior`. Its dicts hold the free parameters by name."""

    _sample: Sampled

    def __init__(self, drawn: Sampled) -> None:
        vars(self)["_sample"] = drawn

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"a Posterior is frozen: cannot set {name}")

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters' names, a per-record one's like `T0[a]`."""
        return self._sample.naming.free

    @property
    def records(self) -> tuple[Record, ...]:
        """The records that the posterior rests on."""
        return self._sample.records

    @property
    def draws(self) -> dict[str, Array]:
        """Each parameter's draws after the warm-up, chains×draws."""
        return {name: frozen(self._sample.x[..., i]) for i, name in enumerate(self.names)}

    @property
    def mean(self) -> dict[str, float]:
        """The posterior means."""
        return self._by_name(self._sample.rows.mean(0))

    @property
    def sd(self) -> dict[str, float]:
        """The posterior standard deviations."""
        return self._by_name(self._sample.rows.std(0, ddof=1))

    @property
    def r_hat(self) -> dict[str, float]:
        """The rank-normalised split R-hat. Above 1.01, the chains disagree."""
        return self._by_name(self._sample.mixing.r_hat)

    @property
    def ess(self) -> dict[str, float]:
        """The effective numbers of draws, for the bulk of each distribution."""
        return self._by_name(self._sample.mixing.ess)

    @property
    def ess_tail(self) -> dict[str, float]:
        """The effective numbers of draws, for the 5 % and 95 % quantiles."""
        return self._by_name(self._sample.mixing.ess_tail)

    @property
    def divergences(self) -> int:
        """How many draws after the warm-up ended in a divergence."""
        return int(self._sample.statistics["diverging"].sum())

    @property
    def success(self) -> bool:
        """Whether the chains agree, have enough effective draws, and never diverged."""
        return not self._sample.faults

    @property
    def message(self) -> str:
        """The verdict on the chains, with all that was warned of."""
        drawn = self._sample
        lines = list(drawn.faults or ["The chains agree, and none diverged."])
        if drawn.flat:
            lines.append(f"Without a prior, and so flat within bounds: {', '.join(drawn.flat)}.")
        return "\n".join(filter(None, [*lines, drawn.remark]))

    def _by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Credible intervals (low, high), which leave equal shares in both tails."""
        low, high = map(self._by_name, _ends(self._sample.rows, as_level(level)))
        return {name: (low[name], high[name]) for name in self.names}

    def _columns(self, level: float) -> dict[str, Array]:
        rows = self._sample.rows
        low, high = _ends(rows, level)
        moments = {"mean": rows.mean(0), "sd": rows.std(0, ddof=1), "low": low, "high": high}
        return moments | self._sample.mixing._asdict()

    def summary(self) -> Report:
        """The distributions and the verdict, as text that a notebook shows as tables."""
        naming, first = self._sample.naming, self.records[0]
        chains, draws, _ = self._sample.x.shape
        heading = f"Posterior given {', '.join(first.y_names)}"
        heading += f" and {', '.join(first.u_names)}" if first.u_names else ""
        heading += f" in {len(self.records)} records" if len(self.records) > 1 else ""
        heading += f": {chains} chain{'s' * (chains > 1)} of {draws} draws"
        ends = interval_header(SUMMARY_LEVEL)
        rows = [["parameter", "mean", "sd", *ends, "R-hat", "bulk ESS", "tail ESS"]]
        forms = (".5g", ".3g", ".5g", ".5g", ".3f", ".0f", ".0f")
        crowded = len(naming.labels) > _MOST_LISTED
        for name, *values in zip(self.names, *self._columns(SUMMARY_LEVEL).values(), strict=True):
            if name in naming.declared or not crowded:
                rows.append([name, *map(format, values, forms)])
        rest = "to_frame() lists each record's own parameters." if crowded else ""
        return report([heading, rows if len(rows) > 1 else "", rest, self.message])

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each parameter: `mean`, `sd`, `low`, `high`, `r_hat`, `ess` and `ess_tail`."""
        frame = import_pandas().DataFrame(self._columns(as_level(level)), self.names, copy=True)
        return frame.rename_axis("parameter")

    def plot(self, axes: Any = None, *, names: str | Sequence[str] | None = None) -> "Figure":
        """Draw each parameter's histogram with its prior, and beside it the chains.

        That takes two axes for each of `names`, which by default are at most twelve.
        """
        return posterior_plots.plot(axes, self._sample, names)

    def derive(
        self,
        function: Callable[[Any], Any] | str | Sequence[str],
        level: float = 0.95,
        *,
        record: Any = None,
    ) -> DerivedDraws:
        """The posterior of a function of the parameters, such as "1 / tau".

        `function` and `record` are as for `Fit.derive`. The result has the mean as `value`, the
        standard deviation as `stderr`, the credible `interval`, and `draws`. For a function that
        gives True or False, the mean is a probability.
        """
        drawn, level = self._sample, as_level(level)
        position = None if record is None else position_among(self.records, record)
        numeric, labels = figures.as_function(function, drawn.naming.declared, drawn.equations)
        numeric = _counting_truth(numeric) if callable(numeric) else numeric
        quantity = quantity_of(numeric, drawn.naming, position)
        values = np.array([quantity.value(x) for x in drawn.rows])
        lost = ~np.isfinite(values).reshape(len(values), -1).all(1)
        if lost.any():
            raise ValueError(f"the function is not finite at {lost.sum()} of {lost.size} draws")
        moments = values.mean(0), values.std(0, ddof=1)
        plain = Derived.of(*moments, _ends(values, level), level, labels=labels)
        draws = values.reshape(drawn.x.shape[:-1] + values.shape[1:])
        return DerivedDraws(**vars(plain), draws=draws)

    def predict(
        self,
        record: Record,
        steps: int | None = 1,
        th: Any = None,
        *,
        start: Any = None,
        draws: int = 200,
    ) -> Prediction:
        """The model's `predict`, averaged over `draws` draws, so that the band allows for them.

        `th` is a dict of values to use in place of the drawn ones.
        """
        model = self._sample.model
        return self._mix(lambda own: model.predict(record, steps, own, start=start), th, draws)

    def forecast(
        self, record: Record, t: Any, u: Any = None, th: Any = None, *, draws: int = 200
    ) -> States:
        """The model's `forecast`, averaged over the posterior as in `predict`."""
        model = self._sample.model
        return self._mix(lambda own: model.forecast(record, t, u, own), th, draws)

    def smooth(self, record: Record, th: Any = None, t: Any = None, *, draws: int = 200) -> States:
        """The model's `smooth`, averaged over the posterior as in `predict`."""
        model = self._sample.model
        return self._mix(lambda own: model.smooth(record, own, t), th, draws)

    def _mix(self, method: Callable[[dict[str, float]], Result], th: Any, draws: int) -> Result:
        given = {} if th is None else by_name(th)
        if not hasattr(given, "items"):
            raise TypeError(f"th must be a dict of values by name, not {type(th).__name__}")
        drawn = [name for name in self.names if split_name(name)[0] not in given]
        return mixed(
            method({**{name: values[name] for name in drawn}, **given})
            for values in self._sample.named(as_count(draws, "draws", 2))
        )

    def to_arviz(self) -> Any:
        """An `arviz.InferenceData` of the draws and the sampler's statistics.

        A per-record parameter is one variable, with the dimension "record".
        """
        _, arviz = libraries()
        naming, draws = self._sample.naming, self.draws
        variables, dims = {}, {}
        for name in naming.declared:
            own = [f"{name}[{label}]" for label in naming.labels]
            if name in draws:
                variables[name] = draws[name].copy()
            elif own and own[0] in draws:
                variables[name] = np.stack([draws[one] for one in own], axis=-1)
                dims[name] = ["record"]
        # ArviZ keeps these names for its dimensions.
        for name in {"chain", "draw", *(["record"] if dims else [])} & set(variables):
            variables[f"{name}_"], dims[f"{name}_"] = variables.pop(name), dims.pop(name, [])
        statistics = {name: values.copy() for name, values in self._sample.statistics.items()}
        coords = {"record": list(naming.labels)}
        return arviz.from_dict(variables, sample_stats=statistics, dims=dims, coords=coords)

    def save(self, path: Any) -> None:
        """Write the draws and the records to one file, with the model if it is of equations."""
        sample.save(self._sample, path)

    @classmethod
    def load(cls, path: Any, model: Any = None) -> "Posterior":
        """Open a saved posterior. No code in the file is run.

        One of equations opens whole. Any other needs `model` for its predictions, as for
        `Fit.load`. The model is checked to give the saved likelihood and priors.
        """
        return cls(sample.load(path, model))


def _ends(rows: Array, level: float) -> tuple[Array, Array]:
    low, high = np.quantile(rows, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return low, high


def _counting_truth(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def counted(values: Any) -> Any:
        result = function(values)
        return np.asarray(result, float) if np.asarray(result).dtype == bool else result

    return counted
