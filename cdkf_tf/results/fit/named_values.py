"""The parameters as a user's function reads them: plain floats, by name or by position."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.inference.profile.quantity import Quantity
from cdkf_tf.parameters.declared import UnknownParameterError
from cdkf_tf.support.arrays import Array


class Naming(NamedTuple):
    """What each parameter's name stands for in a result."""

    declared: tuple[str, ...]
    """The model's own names, in its order."""
    free: tuple[str, ...]
    """The names of the entries of x, such as "tau" and "T0[a]"."""
    params: Mapping[str, float]
    """Gives the fixed values."""
    labels: tuple[str, ...]
    """What stands in brackets for each record. Empty if no parameter is per record."""
    known: Sequence[Mapping[str, float]]
    """Each record's own values of fixed parameters."""

    def require_known(self, name: str) -> None:
        """Refuse a name that stands for no parameter."""
        if name not in self.declared and name not in self.params:
            known = ", ".join(map(repr, self.declared))
            raise UnknownParameterError(f"unknown parameter {name!r}: the model has {known}")

    def position(self, name: str) -> int:
        """Where a free parameter stands in x."""
        self.require_known(name)
        if self.labels and f"{name}[{self.labels[0]}]" in self.free:
            raise ValueError(
                f"{name} has a value for each record: name one, such as '{name}[{self.labels[0]}]'"
            )
        if name not in self.free:
            raise ValueError(f"the parameter {name!r} is fixed, so it has no profile")
        return self.free.index(name)


class _Reader:
    """Finds a name's value at x, for one record or for all, and notes which entries it read."""

    def __init__(self, naming: Naming, record: int | None) -> None:
        self.naming = naming
        self._record = 0 if len(naming.known) == 1 else record
        self._positions = {name: i for i, name in enumerate(naming.free)}

    def value(self, name: str, x: Array, read: set[int]) -> float:
        naming = self.naming
        naming.require_known(name)
        key = name
        if naming.labels and f"{name}[{naming.labels[self._record or 0]}]" in naming.params:
            key = f"{name}[{naming.labels[self._record or 0]}]"
            if self._record is None:
                raise ValueError(
                    f"{name} has a value for each record: read one, as in p[{key!r}], or pass "
                    "record="
                )
        if key in self._positions:
            read.add(self._positions[key])
            return float(x[self._positions[key]])
        owners = naming.known if self._record is None else [naming.known[self._record]]
        # Only a random effect is in neither. It reads as a typical record's.
        values = {known.get(name, naming.params.get(key, 0.0)) for known in owners}
        if len(values) > 1:
            raise ValueError(f"the records know different values of {name}: pass record=")
        return float(values.pop())


class NamedValues:
    """Floats, read as `p.name`, `p["name"]` or `p[i]`. No method takes up a name."""

    def __init__(self, reader: _Reader, x: Array, read: set[int]) -> None:
        self.__reader, self.__x, self.__read = reader, x, read

    def __getitem__(self, key: str | int | slice) -> Any:
        names = key if isinstance(key, str) else self.__reader.naming.declared[key]
        if isinstance(names, str):
            return self.__reader.value(names, self.__x, self.__read)
        return [self[name] for name in names]

    def __getattr__(self, name: str) -> float:
        if name.startswith(("__", "_NamedValues")):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[float]:
        return iter(self[:])

    def __len__(self) -> int:
        return len(self.__reader.naming.declared)


def quantity_of(function: Callable[[Any], Any], naming: Naming, record: int | None) -> Quantity:
    """A user's function of the named parameters, as a function of x."""
    if not callable(function):
        raise TypeError(
            "derive takes a function of the parameters, such as '1 / tau' or lambda p: 1 / p.tau, "
            f"not a {type(function).__name__}"
        )
    reader = _Reader(naming, record)

    def value(x: Array) -> Array:
        return _as_numbers(function(NamedValues(reader, x, set())))

    def inputs(x: Array) -> list[int]:
        read: set[int] = set()
        function(NamedValues(reader, x, read))
        return sorted(read)

    return Quantity(value, inputs)


def _as_numbers(result: Any) -> Array:
    numbers = np.asarray(result)
    if numbers.dtype.kind == "c":
        raise ValueError("the function gives a complex number: take its real part or its abs")
    if numbers.dtype.kind not in "fiu" or not numbers.size:
        raise TypeError(f"the function must return a number or a list of them, not {result!r}")
    if numbers.dtype.kind == "f" and numbers.dtype.itemsize < 8:
        raise TypeError(
            f"the function returns {numbers.dtype}, which is too coarse for its derivative: p "
            "holds plain floats, so use math or NumPy in place of TensorFlow"
        )
    return numbers.astype(float)
