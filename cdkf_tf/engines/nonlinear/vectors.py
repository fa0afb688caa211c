"""What a user's function receives as x and as u."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.parameters.callables import NoSuchEntryError


def _arithmetic(operation: Callable[[Any, Any], Any], *, reflected: bool = False) -> Any:
    def method(self: "Vector", other: Any) -> tf.Tensor:
        pair = self.whole(), tf.convert_to_tensor(other, tf.float64)
        return operation(*(reversed(pair) if reflected else pair))

    return method


def _dot(first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    return tf.tensordot(first, second, 1)


class Vector:
    """Scalar tensors that also serve as one flat tensor.

    Unlike a symbolic tensor it can be unpacked, as in `hare, lynx = x`. And an entry that is read
    alone is differentiated alone, so the zeros of a Jacobian cost nothing.
    """

    __array_ufunc__ = None  # So that `array @ x` comes here.

    def __init__(self, entries: Sequence[tf.Tensor], name: str, why: str) -> None:
        self._entries, self._name, self._why = list(entries), name, why

    def whole(self) -> tf.Tensor:
        """All the entries, as one tensor."""
        return tf.stack(list(self)) if len(self) else tf.zeros(0, tf.float64)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[tf.Tensor]:
        return iter(self._entries)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Vector(self._entries[key], f"a slice of {self._name}", "it is shorter")
        if not isinstance(key, int | np.integer):
            return self.whole()[key]
        if not -len(self) <= key < len(self):
            raise NoSuchEntryError(f"{self._name}[{key}], but {self._why}")
        return self._entries[key]

    def __tf_tensor__(self, dtype: Any = None, name: Any = None) -> tf.Tensor:
        return tf.convert_to_tensor(self.whole(), dtype)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(f"{self._name} cannot become a NumPy array")

    def __bool__(self) -> bool:
        raise TypeError(f"{self._name} cannot be used as a Python bool")

    @property
    def shape(self) -> tf.TensorShape:
        """As for a tensor."""
        return tf.TensorShape([len(self)])

    dtype = tf.float64

    def __neg__(self) -> tf.Tensor:
        return -self.whole()

    def __abs__(self) -> tf.Tensor:
        return abs(self.whole())

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, reflected=True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, reflected=True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, reflected=True)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(operator.pow, reflected=True)
    __matmul__, __rmatmul__ = _arithmetic(_dot), _arithmetic(_dot, reflected=True)
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, reflected=True)
    __lt__, __le__ = _arithmetic(operator.lt), _arithmetic(operator.le)
    __gt__, __ge__ = _arithmetic(operator.gt), _arithmetic(operator.ge)
    __eq__, __ne__ = _arithmetic(tf.equal), _arithmetic(tf.not_equal)
    __mod__, __rmod__ = _arithmetic(operator.mod), _arithmetic(operator.mod, reflected=True)
    __floordiv__ = _arithmetic(operator.floordiv)
    __rfloordiv__ = _arithmetic(operator.floordiv, reflected=True)


class InputProbe(Vector):
    """An input of any length, which notes how it is read."""

    def __init__(self) -> None:
        super().__init__([], "u", "")
        self.needed = 0
        """How many entries those that were read by position imply."""
        self.read_whole = False
        """Whether the function used it in a way that depends on its length."""

    def __len__(self) -> int:
        self.read_whole = True
        raise TypeError("the length of u is not known yet")

    def __iter__(self) -> Iterator[tf.Tensor]:
        return iter([self[i] for i in range(len(self))])

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, int | np.integer) or key < 0:
            return self.whole()[key]
        self.needed = max(self.needed, int(key) + 1)
        return tf.compat.v1.placeholder(tf.float64, ())
