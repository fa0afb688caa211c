"""A traced function of small arrays, taken apart into operations on single numbers.

Each of those can then act on a long vector, with an entry for each problem, which fills the
processor's vector registers. Numbers that are known beforehand are folded in, so a zero in a
matrix costs nothing, and a filter without process noise loses its covariances.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.linear.operations import traits_of
from cdkf_tf.kernels.nonlinear.calculus import flat
from cdkf_tf.parameters.formulas import Formula

Entries = list[Any]
"""Each is a float, a tensor with an entry for each problem, or VARIES."""
VARIES = object()
"""Stands for a tensor, where only the pattern of the known numbers is wanted."""

_FOLDED: dict[str, Callable[..., Any]] = {
    **{"AddV2": np.add, "Sub": np.subtract, "Mul": np.multiply, "RealDiv": np.divide},
    **{"Neg": np.negative, "Square": np.square, "Sqrt": np.sqrt, "Abs": np.abs, "Pow": np.power},
    **{"Exp": np.exp, "Log": np.log, "Maximum": np.maximum, "Minimum": np.minimum},
    **{"Less": operator.lt, "LessEqual": operator.le, "Equal": operator.eq},
    **{"Greater": operator.gt, "GreaterEqual": operator.ge, "NotEqual": operator.ne},
    **{"LogicalAnd": np.logical_and, "LogicalOr": np.logical_or, "LogicalNot": np.logical_not},
    **{"IsFinite": np.isfinite, "IsNan": np.isnan, "StopGradient": lambda a: a},
}
_OTHERS = (
    "SelectV2 DivNoNan MulNoNan Reciprocal Rsqrt Expm1 Log1p Sin Cos Tan Sinh Cosh Tanh Asin Acos "
    "Atan Atan2 Asinh Sigmoid Softplus Erf Erfc Lgamma Digamma Sign Floor Ceil Round Xlogy Xdivy "
    "Xlog1py SquaredDifference SqrtGrad RsqrtGrad TanhGrad SigmoidGrad ReciprocalGrad IsInf "
    "Igamma Igammac Betainc FloorMod"
)
_ELEMENTWISE = {*_FOLDED, *_OTHERS.split()}
_MOVING = (
    "Pack Unpack Reshape ExpandDims Squeeze StridedSlice StridedSliceGrad Slice ConcatV2 Split "
    "SplitV Transpose Pad Fill Tile BroadcastTo GatherV2 MatrixDiagV3 MatrixDiagPartV3 EnsureShape"
)
_REDUCING = {"Sum": "AddV2", "Prod": "Mul", "Max": "Maximum", "Min": "Minimum"}
_REDUCING |= {"All": "LogicalAnd", "Any": "LogicalOr"}
_NEUTRAL = {"AddV2": 0.0, "Mul": 1.0, "LogicalAnd": True, "LogicalOr": False}
_SHAPES = ("Shape", "Size", "Rank", "ZerosLike", "OnesLike")


class NotScalarError(Exception):
    """The function holds an operation that cannot be taken apart."""


class _Number:
    """The result of an operation, or an argument if it has no `kind`."""

    def __init__(self, kind: str | None = None, *inputs: Any) -> None:
        self.kind, self.inputs = kind, inputs


class Scalars:
    """`function`, which takes flat vectors of these sizes and returns a tuple of nests."""

    def __init__(self, function: Callable[..., Any], *sizes: int) -> None:
        def flattened(*vectors: tf.Tensor) -> list[tf.Tensor]:
            results = [flat(part) for part in function(*vectors)]
            traits = traits_of(tf.compat.v1.get_default_graph())
            if not (traits.vectorises and traits.is_plain):
                raise NotScalarError("a loop, or a gradient of its own")
            return results

        formula = Formula(flattened, tuple(tf.TensorSpec([size], tf.float64) for size in sizes))
        self._numbers: list[_Number] = []
        self._arguments = [[_Number() for _ in range(size)] for size in sizes]
        arrays = [np.array(one, object) for one in self._arguments]
        self._results = [one.tolist() for one in formula.interpreted(self._rule, arrays)]

    def _each(self, kind: str, *arrays: Any) -> np.ndarray:
        def one(*inputs: Any) -> Any:
            known = _simplified(kind, inputs)
            if known is None:
                self._numbers.append(known := _Number(kind, *inputs))
            return known

        with np.errstate(all="ignore"):
            return np.array(np.frompyfunc(one, len(arrays), 1)(*arrays), object)

    def _reduced(self, kind: str, parts: np.ndarray) -> np.ndarray:
        if not len(parts):
            return np.full(parts.shape[1:], _NEUTRAL.get(kind, 0.0), object)
        return np.array(functools.reduce(functools.partial(self._each, kind), parts), object)

    def _rule(self, kind: str, named: dict[str, Any], attributes: dict[str, Any]) -> list[Any]:
        inputs = list(named.values())
        if kind in _SHAPES or all(one.dtype != object for one in tf.nest.flatten(inputs)):
            return _run(kind, named, attributes, lambda one: np.zeros(one.shape), only_objects=True)
        if kind in _MOVING.split():
            return _moved(kind, named, attributes)
        first = inputs[0]
        if kind in _ELEMENTWISE:
            return [self._each(kind, *inputs)]
        if kind == "AddN":
            return [self._reduced("AddV2", np.array(first, object))]
        if kind == "Cast" and attributes["DstT"] == tf.float64:
            return [self._each("Cast", first)]
        if kind in _REDUCING:
            axes = sorted({int(axis) % first.ndim for axis in np.ravel(inputs[1])})
            parts = np.moveaxis(first, axes, range(len(axes)))
            count = int(np.prod(parts.shape[: len(axes)]))
            total = self._reduced(_REDUCING[kind], parts.reshape(count, *parts.shape[len(axes) :]))
            return [np.expand_dims(total, tuple(axes)) if attributes["keep_dims"] else total]
        if kind == "MatMul":
            A = first.T if attributes["transpose_a"] else first
            B = inputs[1].T if attributes["transpose_b"] else inputs[1]
            return [self._reduced("AddV2", self._each("Mul", A.T[:, :, None], B[:, None, :]))]
        if kind == "MatrixSolve" and first.shape == (1, 1):
            return [self._each("RealDiv", inputs[1], first)]
        if kind == "LogMatrixDeterminant" and first.shape == (1, 1):
            size = self._each("Abs", first[0, 0])
            return [self._each("Sign", first[0, 0]), self._each("Log", size)]
        raise NotScalarError(kind)

    def _folded(self, vectors: Sequence[Entries]) -> tuple[list[_Number], list[Entries]]:
        """The operations that the results need for these arguments, with equal ones merged."""
        now: dict[Any, Any] = {}
        for arguments, entries in zip(self._arguments, vectors, strict=True):
            for one, entry in zip(arguments, entries, strict=True):
                now[one] = entry if isinstance(entry, float) else one
        made: dict[tuple[Any, ...], _Number] = {}
        for number in self._numbers:
            inputs = tuple(now.get(one, one) for one in number.inputs)
            now[number] = _simplified(str(number.kind), inputs)
            if now[number] is None:
                key = sorted(inputs, key=hash) if number.kind in _NEUTRAL else inputs
                now[number] = made.setdefault((number.kind, *key), _Number(number.kind, *inputs))
        results = [[now.get(one, one) for one in part] for part in self._results]
        needed = {one for part in results for one in part}
        for number in reversed(made.values()):
            if number in needed:
                needed.update(number.inputs)
        return [number for number in made.values() if number in needed], results

    def cost(self, *vectors: Entries) -> int:
        """How many operations it takes on such arguments."""
        return len(self._folded(vectors)[0])

    def pattern(self, *vectors: Entries) -> list[Entries]:
        """The results, with VARIES for all that is not known beforehand."""
        return [pattern_of(part) for part in self._folded(vectors)[1]]

    def __call__(self, *vectors: Entries) -> list[Entries]:
        """Write the operations into the graph that is being traced."""
        numbers, results = self._folded(vectors)
        tensors: dict[Any, Any] = {}
        for arguments, entries in zip(self._arguments, vectors, strict=True):
            tensors.update(zip(arguments, entries, strict=True))
        constant = functools.cache(lambda value: tf.constant(value, tf.float64))
        for number in numbers:
            inputs = [
                tensors[one]
                if isinstance(one, _Number)
                else constant(one)
                if isinstance(one, float)
                else one
                for one in number.inputs
            ]
            if number.kind == "Cast":
                tensors[number] = tf.cast(inputs[0], tf.float64)
            else:
                tensors[number] = Formula.applied(str(number.kind), inputs)
        return [[tensors.get(one, one) for one in part] for part in results]


def pattern_of(entries: Entries) -> Entries:
    """The known numbers, and VARIES for the others. NaN equals nothing, so it is not known."""
    return [one if isinstance(one, float) and not np.isnan(one) else VARIES for one in entries]


def closure(step: Callable[[Entries], Entries], start: Entries) -> Entries:
    """The pattern that holds at the `start` and after any number of steps, each on patterns."""
    pattern = pattern_of(start)
    while True:
        pairs = zip(pattern, step(pattern), strict=True)
        merged = [old if old == new else VARIES for old, new in pairs]
        if merged == pattern:
            return pattern
        pattern = merged


def packed(entries: Entries, pattern: Entries, width: int) -> tuple[tf.Tensor, ...]:
    """The entries that vary in a pattern, as tensors for a loop to carry."""
    varying = (one for one, kind in zip(entries, pattern, strict=True) if kind is VARIES)
    return tuple(
        one if tf.is_tensor(one) and one.shape.rank else one + tf.zeros(width, tf.float64)
        for one in varying
    )


def unpacked(tensors: Sequence[tf.Tensor], pattern: Entries) -> Entries:
    """The reverse."""
    left = iter(tensors)
    return [next(left) if kind is VARIES else kind for kind in pattern]


def _simplified(kind: str, inputs: tuple[Any, ...]) -> Any:
    """The result, if it takes no operation. Else None."""
    a, b = inputs[0], inputs[-1]
    if not any(isinstance(one, _Number) for one in inputs) and kind in _FOLDED:
        with np.errstate(all="ignore"):
            return np.asarray(_FOLDED[kind](*inputs)).item()
    if kind == "Cast" and not isinstance(a, _Number):
        return float(a)
    if kind == "SelectV2" and (inputs[1] == b or not isinstance(a, _Number)):
        return inputs[1] if a else b
    if kind in ("Mul", "LogicalAnd") and 0 in inputs:
        return a if a == 0 else b
    if kind in ("RealDiv", "DivNoNan") and a == 0:
        return a
    if (kind, b) in (("Sub", 0), ("RealDiv", 1), ("Pow", 1), (kind, _NEUTRAL.get(kind))):
        return a
    return b if a == _NEUTRAL.get(kind) else None


def _run(
    kind: str, named: dict[str, Any], attributes: Any, stand_in: Any, *, only_objects: bool
) -> list[Any]:
    """Run an op at once, with something else in place of the inputs that are numbers."""

    def given(one: np.ndarray) -> tf.Tensor:
        kept = one.dtype != object if only_objects else one.dtype.kind == "i"
        return tf.constant(one if kept else stand_in(one))

    found = getattr(tf.raw_ops, kind)(**tf.nest.map_structure(given, named), **attributes)
    return [np.asarray(one.numpy()) for one in ([found] if tf.is_tensor(found) else found)]


def _moved(kind: str, named: dict[str, Any], attributes: dict[str, Any]) -> list[np.ndarray]:
    """An op that only moves entries does the same to their positions. 0 is what it fills in."""
    entries: list[Any] = [0.0]

    def positions(one: np.ndarray) -> np.ndarray:
        entries.extend(one.ravel().tolist())
        return np.arange(len(entries) - one.size, len(entries), dtype=float).reshape(one.shape)

    found = _run(kind, named, attributes, positions, only_objects=False)
    return [np.array(np.array(entries, object)[one.astype(int)], object) for one in found]
