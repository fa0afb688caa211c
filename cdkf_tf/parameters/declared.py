"""A model's parameters: names, values, bounds, and which of them are free."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.parameters.param import Param, RandomEffect, prior_of
from cdkf_tf.support.arrays import Array, as_number, as_real, frozen


class UnknownParameterError(ValueError, AttributeError):
    """A name that the model does not declare."""


class Parameters:
    """The declared parameters. A vector of `values` holds them all, the fixed ones too."""

    def __init__(self, th: Any) -> None:
        th = by_name(th)
        self.named = isinstance(th, Mapping)
        if not self.named:
            if isinstance(th, Param):
                th = [th]
            listed = isinstance(th, Sequence) and any(isinstance(item, Param) for item in th)
            entries = th if listed else as_flat(th)
            th = {f"th{i}": entry for i, entry in enumerate(entries)}
        for name in th:
            if not isinstance(name, str):
                raise TypeError(f"the parameter name {name!r} is not a string")
        params = [
            entry if isinstance(entry, Param) else Param(as_number(entry, f"the parameter {name}"))
            for name, entry in th.items()
        ]
        self.names: tuple[str, ...] = tuple(th)
        self.values = frozen(np.array([param.value for param in params]))
        self.lower = frozen(np.array([param.lower for param in params]))
        self.upper = frozen(np.array([param.upper for param in params]))
        self.free = np.flatnonzero([not param.fixed for param in params])
        self.free_names = tuple(self.names[i] for i in self.free)
        self.per_record = np.array([param.per_record for param in params], bool)
        self.priors = tuple(map(prior_of, params))
        self.any_per_record = bool(self.per_record.any())
        random = {i: one for i, one in enumerate(params) if isinstance(one, RandomEffect)}
        self.effects = np.array(list(random), int)
        """The positions of the random effects. They count as free until `integrating`."""
        self.effect_names = tuple(self.names[i] for i in random)
        self.tolerance = min((one.tolerance for one in random.values()), default=0.0)
        """Of the integral over them."""
        self.own: dict[str, float] = {}
        """A fit's estimates of per-record parameters, by names like "T0[a]"."""
        self.fitted: dict[str, str] = {}
        """The labels of the records that those belong to, each with the record's digest."""
        self._rows: Array | None = None

    def integrating(self) -> "Parameters":
        """The same with the random effects not free. Each has the value NaN until it is set."""
        other, values = copy.copy(self), self.values.copy()
        values[self.effects] = np.nan
        other.values, other.free = frozen(values), np.setdiff1d(self.free, self.effects)
        other.free_names = tuple(self.names[i] for i in other.free)
        return other

    def conditional(self) -> "Parameters":
        """The reverse of `integrating`."""
        other = copy.copy(self)
        other.values, other.free = (
            frozen(np.nan_to_num(self.values)),
            np.union1d(self.free, self.effects),
        )
        other.free_names = tuple(self.names[i] for i in other.free)
        return other

    def by_names(self, values: Array) -> dict[str, float]:
        """The values as a `th`, which leaves out the random effects that are not set."""
        pairs = zip(self.names, values.tolist(), strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    def position(self, name: str) -> int:
        """Where `name` stands among all the parameters."""
        if name not in self.names:
            known = ", ".join(map(repr, self.names)) or "none"
            raise UnknownParameterError(f"unknown parameter {name!r}: the model has {known}")
        return self.names.index(name)

    def resolve(self, th: Any, defaults: Array | None = None) -> Array:
        """All the values for no record in particular, given a method's `th`.

        That is None, the free parameters in order, or some parameters by name.
        """
        th = by_name(th)
        if th is not None and not isinstance(th, Mapping):
            values = self.override({}, defaults)
            values[self.free] = self.require_length(as_flat(th))
            return values
        for name in self.names if defaults is None else ():
            if self.has_own(name) and name not in (th or {}):
                raise ValueError(
                    f"{name} has a value for each record that the fit saw, but none for a new "
                    f"experiment: give it one, as in th={{{name!r}: ...}}"
                )
        return self.override(th or {}, defaults)

    def variants(self, th: Any) -> list[Array]:
        """What `resolve` gives, or the distinct values of a fit's records if they differ."""
        th = by_name(th)
        if self._rows is None or (th is not None and not isinstance(th, Mapping)):
            return [self.resolve(th)]
        return list(np.unique([self.override(th or {}, row) for row in self._rows], axis=0))

    def override(self, named: Mapping[str, Any], defaults: Array | None = None) -> Array:
        """The declared values, or the `defaults`, with some changed by name."""
        values = (self.values if defaults is None else defaults).copy()
        for name, value in named.items():
            values[self.position(name)] = as_number(value, f"th[{name!r}]")
        return values

    def require_length(self, free: Array) -> Array:
        """Return `free` if it has one value for each free parameter."""
        if free.size != self.free.size:
            raise ValueError(
                f"th has {free.size} values, but the model has {self.free.size} free "
                f"parameters: {', '.join(self.free_names) or 'none'}"
            )
        return free

    def declaring(self, values: Array) -> "Parameters":
        """The same parameters with other declared values, and with no record's own."""
        other = copy.copy(self)
        other.values, other.own, other.fitted = frozen(values.copy()), {}, {}
        other._rows = None
        return other

    def holding(self, held: np.ndarray) -> "Parameters":
        """The same with the parameters in the mask `held` no longer free."""
        other = copy.copy(self)
        other.free = self.free[~held[self.free]]
        other.free_names = tuple(self.names[i] for i in other.free)
        other.priors = tuple(None if held[i] else prior for i, prior in enumerate(self.priors))
        return other

    def fixing(self, named: Mapping[str, float]) -> "Parameters":
        """The same with these parameters fixed, at one value for all records."""
        held = np.isin(np.arange(len(self.names)), [self.position(name) for name in named])
        other = self.holding(held)
        other.values, other.per_record = frozen(self.override(named)), self.per_record & ~held
        other.any_per_record = bool(other.per_record.any())
        other.own = {key: one for key, one in self.own.items() if split_name(key)[0] not in named}
        if self._rows is not None:
            other._rows = np.unique(np.where(held, other.values, self._rows), axis=0)
        return other

    def fitted_to(
        self, params: Mapping[str, float], table: Array, digests: dict[str, str]
    ) -> "Parameters":
        """The same with a fit's `params`, and the `table` of each record's values.

        A per-record parameter is declared as the mean of its estimates, and a known one as its
        value if all the records agree on that.
        """
        values = self.override({name: params[name] for name in self.names if name in params})
        values = np.where(self.per_record, table.mean(0), values)
        other = self.declaring(np.where(np.ptp(table, axis=0) == 0, table[0], values))
        other.own = {name: value for name, value in params.items() if name not in self.names}
        other.fitted, other._rows = digests, np.unique(table, axis=0)
        return other

    def has_own(self, name: str) -> bool:
        """Whether a fit has given each of its records a value of this parameter."""
        return bool(self.fitted) and f"{name}[{next(iter(self.fitted))}]" in self.own

    def refixed(self, th: Any) -> list[str]:
        """The fixed parameters that a complete dict changes, which is seldom meant."""
        th = by_name(th)
        if not isinstance(th, Mapping) or not set(self.names) <= {*th, *self.effect_names}:
            return []
        changed = self.override({one: th[one] for one in self.names if one in th}) != self.values
        changed[self.effects] = False
        return [name for name in np.array(self.names)[changed] if name not in self.free_names]

    def require_free(self) -> None:
        """Refuse work that needs a free parameter, if there is none."""
        if not self.free.size:
            raise ValueError("the model has no free parameters: declare some in th")

    def view(self, values: tf.Tensor) -> Any:
        """What the user's callables receive as `th`."""
        return _NamedValues(self, tf.unstack(values)) if self.named else values

    def describe(self, values: Array) -> str:
        """The values, for a message."""
        texts = (
            f"{name} random"
            if np.isnan(value) and name in self.effect_names
            else f"{name} = {value:.6g}"
            for name, value in zip(self.names, values, strict=True)
        )
        return ", ".join(texts) or "no parameters"


class _NamedValues:
    """Scalar tensors, read as `th.name`, `th["name"]` or `th[i]`. No method takes up a name."""

    def __init__(self, parameters: Parameters, tensors: list[tf.Tensor]) -> None:
        self.__parameters = parameters
        self.__tensors = tensors

    def __getitem__(self, key: str | int | slice) -> Any:
        return self.__tensors[self.__parameters.position(key) if isinstance(key, str) else key]

    def __getattr__(self, name: str) -> tf.Tensor:
        return self[name]

    def __iter__(self) -> Iterator[tf.Tensor]:
        return iter(self.__tensors)

    def __len__(self) -> int:
        return len(self.__tensors)


def by_name(th: Any) -> Any:
    """Turn a pandas Series with names for its index into a dict, and leave all else."""
    if hasattr(th, "to_dict") and all(isinstance(key, str) for key in th.index):
        return th.to_dict()
    return th


def split_name(name: str) -> tuple[str, str | None]:
    """Split "T0[a]" into "T0" and "a". A name without brackets has no label."""
    base, bracket, rest = name.partition("[")
    return (base, rest[:-1]) if bracket and rest.endswith("]") else (name, None)


def as_flat(th: Any) -> Array:
    """A `th` that is no dict, as a flat array."""
    if type(th) is np.ndarray and th.dtype == float and th.ndim == 1 and np.isfinite(th).all():
        return th.copy()  # As an optimiser passes it, on every call: spare it the checks.
    if hasattr(th, "params"):
        raise TypeError(f"th is a {type(th).__name__}: pass its .params")
    values = as_real(th, "th")
    if values.size not in (0, max(values.shape, default=1)):
        raise ValueError(f"th has shape {values.shape}, but must be a flat list of numbers")
    return values.ravel()
