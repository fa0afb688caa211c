"""From the free numbers of a fit to every record's own values."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.parameters.declared import Parameters, as_flat, by_name, split_name
from cdkf_tf.support.arrays import Array, as_number, as_real


class Owner(NamedTuple):
    """What a record has to say about parameters."""

    name: str | None
    known: Mapping[str, float]
    digest: str
    """Tells records without a name apart, by their content. Needed only for per-record values."""


class Layout:
    """A model's parameters on some records.

    x holds the free parameters in their declared order, a per-record one once for each record.

    Parameters
    ----------
    th
        A method's `th`, which sets `start` and the fixed values.
    fitting : bool
        A fit may start a record that no estimate exists for. Any other use of one is refused.
    """

    def __init__(
        self,
        parameters: Parameters,
        owners: Sequence[Owner],
        th: Any = None,
        *,
        fitting: bool = False,
    ) -> None:
        self.parameters, self._count = parameters, len(owners)
        th = by_name(th)
        named = th if isinstance(th, Mapping) else {}
        self.labels = _labels(parameters, owners, named) if parameters.per_record.any() else ()
        """What stands in brackets after a per-record parameter's name, for each record."""
        common = {name: value for name, value in named.items() if not _is_own(parameters, name)}
        self._common = parameters.override(common)
        self._table = np.tile(self._common, (len(owners), 1))
        self._known = self._enter_known(owners, common)
        self._varies = len(owners) > 1 and (bool(self.labels) or np.ptp(self._table, axis=0).any())

        self.size = self._table.size
        """How many values a point stands for, at most."""

        own = parameters.per_record[parameters.free]
        sizes = np.where(own, len(owners), 1)
        self.source = np.repeat(parameters.free, sizes)
        """For each entry of x, its position among the declared parameters."""
        self._slots = np.cumsum(sizes) - sizes + own * np.arange(len(owners))[:, None]
        self.groups = np.full(self.source.size, -1)
        """For each entry of x, its record, or -1 if it is common to all."""
        self.groups[self._slots[:, own]] = np.arange(len(owners))[:, None]
        self.names = tuple(map(self._name, self.source.tolist(), self.groups.tolist()))
        self.lower, self.upper = parameters.lower[self.source], parameters.upper[self.source]

        listed = th is not None and not isinstance(th, Mapping)
        if listed:
            self._enter_sequence(as_flat(th))
        elif self.labels:
            self._enter_own(named, fitting)
        self.start = self._table[np.maximum(self.groups, 0), self.source]

    def _name(self, position: int, record: int) -> str:
        name = self.parameters.names[position]
        return name if record < 0 else f"{name}[{self.labels[record]}]"

    def _enter_known(self, owners: Sequence[Owner], common: Mapping[str, Any]) -> set[str]:
        """Write the records' known values, and return the names that every record gives."""
        parameters = self.parameters
        for row, owner in zip(self._table, owners, strict=True):
            for name, value in owner.known.items():
                if name not in parameters.names or name in parameters.free_names:
                    fixed = [one for one in parameters.names if one not in parameters.free_names]
                    raise ValueError(
                        f"known names {name!r}, which is no fixed parameter of the model (those "
                        f"are {fixed}): declare it with Param(..., fixed=True)"
                    )
                i = parameters.position(name)
                if name in common and self._common[i] not in (value, parameters.values[i]):
                    raise ValueError(
                        f"th sets {name} to {self._common[i]:g}, but the record's known value is "
                        f"{value:g}: leave one of them out"
                    )
                row[i] = value
        return set.intersection(*(set(owner.known) for owner in owners))

    def _enter_sequence(self, given: Array) -> None:
        if given.size == self.source.size:
            self._table[:, self.parameters.free] = given[self._slots]
        else:
            self._table[:, self.parameters.free] = self.parameters.require_length(given)

    def _enter_own(self, named: Mapping[str, Any], fitting: bool) -> None:
        parameters = self.parameters
        in_th = {split_name(name)[0] for name in named if _is_own(parameters, name)}
        for i in np.flatnonzero(parameters.per_record).tolist():
            name = parameters.names[i]
            for record, row in enumerate(self._table):
                key = self._name(i, record)
                if key in named:
                    row[i] = as_number(named[key], f"th[{key!r}]")
                elif name in named or name in self._known:
                    continue
                elif key in parameters.own:
                    row[i] = parameters.own[key]
                elif not fitting and (name in in_th or parameters.has_own(name)):
                    raise ValueError(
                        f"{name} has a value for each record that the fit saw, but none for the "
                        f"record {self.labels[record]!r}: give it one, as in th={{{name!r}: ...}}, "
                        "or fit that record"
                    )

    def with_effects(self, effects: Array) -> "Layout":
        """The same with each record's random effects set to a row of `effects`."""
        other = copy.copy(self)
        other._table = np.resize(self._table, (len(effects), self._table.shape[1]))
        other._table[:, self.parameters.effects] = effects
        other._slots = np.resize(self._slots, (len(effects), self._slots.shape[1]))
        other._count, other._varies, other.size = len(effects), len(effects) > 1, other._table.size
        return other

    def table(self, x: Array) -> Array:
        """Every parameter's value, with a row for each record."""
        table = self._table.copy()
        table[:, self.parameters.free] = x[self._slots]
        return table

    def values(self, x: Array) -> Array:
        """The same as an engine takes it: one row alone if it serves all the records."""
        if self._varies:
            return self.table(x)
        values = self._table[0].copy()
        values[self.parameters.free] = x
        return values

    def as_points(self, given: Any) -> Array:
        """A user's K points, each of which may give a per-record parameter once for all records."""
        self.parameters.require_free()
        points, free = as_real(given, "points"), self.parameters.free
        if points.ndim != 2 or points.shape[1] not in (self.source.size, free.size):
            raise ValueError(
                f"points has the shape {points.shape}, but needs a row for each point and a column "
                f"for each of the {self.source.size} free parameters"
            )
        same = points.shape[1] == self.source.size
        return points if same else points[:, np.searchsorted(free, self.source)]

    def stacked(self, points: Array) -> Array:
        """The values of K points, K×R×p, with one row or a row for each record."""
        rows = self._count if self._varies else 1
        values = self._table[None, :rows].repeat(len(points), axis=0)
        values[:, :, self.parameters.free] = points[:, self._slots[:rows]]
        return values

    def gradients(self, by_values: Array) -> Array:
        """The gradients by K points, given a Likelihood's."""
        if not self._varies:
            return by_values[:, 0]
        gradients, own = (
            np.empty((len(by_values), self.source.size)),
            self.groups[self._slots[0]] >= 0,
        )
        gradients[:, self._slots[:, own]] = by_values[:, :, own]
        gradients[:, self._slots[0, ~own]] = by_values[:, :, ~own].sum(1)
        return gradients

    def gradient(self, by_values: Array) -> Array:
        """The gradient by x, given an engine's."""
        if not self._varies:
            return by_values
        return np.bincount(self._slots.ravel(), by_values.ravel(), self.source.size).astype(float)

    def slots(self, record: int) -> np.ndarray:
        """Where one record's free parameters stand in x."""
        return self._slots[record]

    def params(self, x: Array) -> dict[str, float]:
        """Every parameter by name, but for those that each record knows for itself."""
        table = self.table(x)
        found: dict[str, float] = {}
        for i, name in enumerate(self.parameters.names):
            if name in self._known or np.isnan(self._common[i]):
                continue
            if self.parameters.per_record[i]:
                found |= {self._name(i, k): float(table[k, i]) for k in range(self._count)}
            else:
                found[name] = float(table[0, i] if i in self.source else self._common[i])
        return found


def _is_own(parameters: Parameters, name: Any) -> bool:
    """Whether `name` is like "T0[a]", for a per-record T0."""
    if not isinstance(name, str) or name in parameters.names:
        return False
    base, label = split_name(name)
    if label is None or base not in parameters.names:
        return False
    return bool(parameters.per_record[parameters.position(base)])


def _labels(
    parameters: Parameters, owners: Sequence[Owner], named: Mapping[str, Any]
) -> tuple[str, ...]:
    """Each record's name, or else its position: among those that were fitted, if any were."""
    in_th = {split_name(name)[1] for name in named if _is_own(parameters, name)}
    labels = []
    for position, owner in enumerate(owners):
        if owner.name is not None:
            labels.append(owner.name)
        elif parameters.fitted:
            same = [label for label, digest in parameters.fitted.items() if digest == owner.digest]
            seen = str(position) if str(position) in same else next(iter(same), None)
            labels.append(f"new {position}" if seen is None else seen)
        elif len(in_th) > len(owners):
            raise ValueError(
                f"th has values for {len(in_th)} records, and a record without a name does not "
                "say which is its own: use fit.model, or give the records names"
            )
        else:
            labels.append(str(position))
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(
            f"two records are named {twice!r}, but a per-record parameter needs distinct names"
        )
    return tuple(labels)
