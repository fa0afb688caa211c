"""Each record's random effects, as a fit infers them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.likelihood.effects.inferred import Inferred
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.results.source import import_pandas
from cdkf_tf.results.tables import Report, Reported, Table, report
from cdkf_tf.support.arrays import Array, frozen

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Where the readings leave an effect's mean and sd this near the prior's, it does nothing.
_IDLE = 1e-6


class NoEffectsError(ValueError, AttributeError):
    """A fit is asked for random effects that it does not have."""


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Reported):
    """The random effects of R records. Before its readings, each was standard normal.

    Attributes
    ----------
    names : tuple of str
    mean, sd : arrays, shape (R, effects)
        Given the record's readings and the estimate.
    modes : array, shape (R,)
        How many modes each record's effects have. With two, the mean may lie between them.
    records : tuple
        The records' names, or else their positions.
    known : tuple of dict
        Each record's known values.
    """

    names: tuple[str, ...]
    mean: Array
    sd: Array
    modes: np.ndarray
    records: tuple[str | int, ...]
    known: tuple[Mapping[str, float], ...]

    @classmethod
    def of(cls, names: tuple[str, ...], found: Inferred, records: Sequence[Record]) -> "Effects":
        """From what was inferred of these records."""
        labels = tuple(i if one.name is None else one.name for i, one in enumerate(records))
        mean, sd, modes = map(frozen, found)
        return cls(names, mean, sd, modes, labels, tuple(one.known for one in records))

    @property
    def shrinkage(self) -> Array:
        """For each effect, 1 less the standard deviation of the records' means.

        Near 0 the readings tell each record's own effect, and near 1 they tell nothing.
        """
        return 1 - self.mean.std(0, ddof=int(len(self.mean) > 1))

    @property
    def acting(self) -> np.ndarray:
        """Which effects are integrated out, and change some record's likelihood."""
        felt = (np.abs(self.mean) > _IDLE) | (np.abs(self.sd - 1) > _IDLE)
        return np.asarray((felt & (self.sd > _IDLE)).any(0))

    @property
    def table(self) -> Table:
        """A row for each effect."""
        columns = zip(self.names, self.shrinkage, self.mean.T, np.median(self.sd, 0), strict=True)
        return [["random effect", "shrinkage", "least", "greatest", "median sd"]] + [
            [name, f"{round(100 * share)} %", *(f"{one:.2f}" for one in (min(mean), max(mean), sd))]
            for name, share, mean, sd in columns
        ]

    def summary(self) -> Report:
        """The effects in brief, as text that a notebook shows as a table."""
        return report([f"Random effects of {len(self.mean)} records", self.table])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each record. An effect eta has the columns `eta` and `eta_sd`."""
        pandas = import_pandas()
        columns = [name + suffix for name in self.names for suffix in ("", "_sd")]
        table = np.stack([self.mean, self.sd], -1).reshape(len(self.mean), -1)
        return pandas.DataFrame(table, pandas.Index(self.records, name="record"), columns)

    def plot(self, covariate: Any = None, axes: Any = None) -> "Figure":
        """Draw each effect, with one sd either side, on one axes for each.

        `covariate` is the name of a known value, a list with a number or a word for each record, or
        a dict or a pandas Series by the records' names. A trend says that the model should use it.
        By default the records stand in their order.
        """
        label, values = self._covariate(covariate)
        figure, axes = axes_for(axes, 1, len(self.names))
        for ax, name, mean, sd in zip(axes, self.names, self.mean.T, self.sd.T, strict=True):
            ax.axhline(0, color="k", linewidth=0.8)
            ax.errorbar(values, mean, sd, fmt="o", markersize=4, elinewidth=0.6, alpha=0.8)
            if covariate is not None and values.dtype.kind == "f" and np.ptp(values):
                ends = np.array([values.min(), values.max()])
                line = np.polynomial.Polynomial.fit(values, mean, 1)
                ax.plot(ends, line(ends), "C1", label="trend")
            ax.set(xlabel=literal(label), ylabel=literal(name))
        return figure

    def _covariate(self, given: Any) -> tuple[str, np.ndarray]:
        label, count = str(getattr(given, "name", None) or "covariate"), len(self.records)
        if given is None:
            return "record", np.arange(count)
        if isinstance(given, str):
            if not all(given in known for known in self.known):
                shared = sorted(set.intersection(*map(set, self.known)))
                raise ValueError(
                    f"covariate is {given!r}, but the records' known values are {shared}: name "
                    "one of those, or pass a value for each record"
                )
            label, given = given, [known[given] for known in self.known]
        elif hasattr(given, "items"):
            by_name = {str(key): value for key, value in given.items()}
            missing = [name for name in self.records if str(name) not in by_name]
            if missing:
                raise ValueError(f"covariate has no value for the record {missing[0]!r}")
            given = [by_name[str(name)] for name in self.records]
        values = np.asarray(given)
        if values.shape != (count,):
            raise ValueError(
                f"covariate has the shape {values.shape}, but needs a value for each of the "
                f"{count} records"
            )
        if values.dtype.kind not in "fiu":
            return label, values.astype(str)
        if not np.isfinite(values).all():
            raise ValueError("covariate holds NaN or infinity, but needs a value for each record")
        return label, values.astype(float)
