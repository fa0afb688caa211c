"""A model's parameters: names, values, bounds, and which of them are free."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.arrays import Array, as_number, as_real, frozen


@dataclass(frozen=True)
class Param:
    """A parameter's starting value, with the bounds that a fit keeps it within.

    Parameters
    ----------
    value : float
    lower, upper : float
        An estimate may lie on a bound.
    fixed : bool
        A fixed parameter keeps its value, and has no gradient or standard error.
    """

    value: float
    lower: float = -math.inf
    upper: float = math.inf
    fixed: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", as_number(self.value, "Param's value"))
        for name, absent in (("lower", -math.inf), ("upper", math.inf)):
            given = getattr(self, name)
            left_out = given is None or np.array_equal(given, absent)
            bound = absent if left_out else as_number(given, f"Param's {name} bound")
            object.__setattr__(self, name, bound)
        if not isinstance(self.fixed, bool | np.bool_):
            raise TypeError(f"Param's fixed must be True or False, but is {self.fixed!r}")
        if self.lower > self.upper or (self.lower == self.upper and not self.fixed):
            raise ValueError(
                f"Param's lower bound {self.lower:g} is not below its upper bound {self.upper:g}: "
                "to hold a parameter at one value, pass fixed=True"
            )
        _require_within("Param's value", self.value, self.lower, self.upper)


def _require_within(what: str, value: float, lower: float, upper: float) -> None:
    if not lower <= value <= upper:
        raise ValueError(f"{what} is {value:g}, outside its bounds [{lower:g}, {upper:g}]")


class UnknownParameterError(ValueError, AttributeError):
    """A name that the model does not declare."""


class Parameters:
    """The declared parameters. A vector of `values` holds them all, the fixed ones too."""

    def __init__(self, th: Any) -> None:
        th = _by_name(th)
        self.named = isinstance(th, Mapping)
        if not self.named:
            listed = isinstance(th, Sequence) and any(isinstance(item, Param) for item in th)
            entries = th if listed else [th] if isinstance(th, Param) else _flat(th)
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

    def position(self, name: str) -> int:
        """Where `name` stands among all the parameters."""
        if name not in self.names:
            known = ", ".join(map(repr, self.names)) or "none"
            raise UnknownParameterError(f"unknown parameter {name!r}: the model has {known}")
        return self.names.index(name)

    def resolve(self, th: Any, defaults: Array | None = None) -> Array:
        """All the values, given a method's `th`: None, the free ones in order, or some by name."""
        values = (self.values if defaults is None else defaults).copy()
        th = _by_name(th)
        if isinstance(th, Mapping):
            for name, value in th.items():
                values[self.position(name)] = as_number(value, f"th[{name!r}]")
        elif th is not None:
            free = _flat(th)
            if free.size != self.free.size:
                raise ValueError(
                    f"th has {free.size} values, but the model has {self.free.size} free "
                    f"parameters: {', '.join(self.free_names) or 'none'}"
                )
            values[self.free] = free
        return values

    def refixed(self, th: Any) -> list[str]:
        """The fixed parameters that a complete dict changes, which is seldom meant."""
        if not isinstance(th := _by_name(th), Mapping) or len(th) < len(self.names):
            return []
        changed = np.array(self.names)[self.resolve(th) != self.values].tolist()
        return [name for name in changed if name not in self.free_names]

    def require_start(self, values: Array, lower: Array, upper: Array) -> None:
        """Refuse to start a fit with nothing to vary, or outside the free parameters' bounds."""
        self.require_free()
        for name, *entry in zip(self.free_names, values[self.free], lower, upper, strict=True):
            _require_within(f"the start of {name}", *entry)

    def require_free(self) -> None:
        """Refuse work that needs a free parameter, if there is none."""
        if not self.free.size:
            raise ValueError("the model has no free parameters: declare some in th")

    def view(self, values: tf.Tensor) -> Any:
        """What the user's callables receive as `th`."""
        return _NamedValues(self, tf.unstack(values)) if self.named else values

    def describe(self, values: Array) -> str:
        """The values, for a message."""
        pairs = zip(self.names, values, strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs) or "no parameters"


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


def _by_name(th: Any) -> Any:
    """Turn a pandas Series with names for its index into a dict, and leave all else."""
    if hasattr(th, "to_dict") and all(isinstance(key, str) for key in th.index):
        return th.to_dict()
    return th


def _flat(th: Any) -> Array:
    if hasattr(th, "params"):
        raise TypeError(f"th is a {type(th).__name__}: pass its .params")
    values = as_real(th, "th")
    if values.size not in (0, max(values.shape, default=1)):
        raise ValueError(f"th has shape {values.shape}, but must be a flat list of numbers")
    return values.ravel()
