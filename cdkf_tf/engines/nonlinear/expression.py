"""One of a user's functions as a list of ops, in which its switches and its roots are found."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear import domains, piecewise
from cdkf_tf.parameters.formulas import Formula, Op
from cdkf_tf.parameters.table import SMOOTH_SCOPE

_ROOTS = ("Sqrt", "Pow")
_SPELLING = {"RealDiv": "divide", "Mul": "multiply"}


def with_jacobian(x: list[tf.Tensor], call: Callable[[], list[tf.Tensor]]) -> Any:
    """The scalars that `call` makes of the scalars x, as a column, and their Jacobian."""
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        entries = call()
    value, zero = tf.reshape(tf.stack(entries), (-1, 1)), tf.zeros((), tf.float64)
    slopes = [
        zero if slope is None else tf.convert_to_tensor(slope)
        for entry in entries
        for slope in tape.gradient(entry, x)
    ]
    return value, tf.reshape(tf.stack(slopes), (-1, len(x)))


def scalars_of(column: tf.Tensor) -> list[tf.Tensor]:
    """Its entries."""
    return tf.unstack(tf.reshape(column, [-1]))


class Expression:
    """See `Piecewise`. `plain` takes t, u, the values and each state, and gives a list or a matrix.

    Its formulas are traced when they are first needed.
    """

    def __init__(self, plain: Formula) -> None:
        self.plain = plain
        self._is_noise = not isinstance(plain.outputs, list)
        self._names = ["t", "u", "", *["x"] * (len(plain.specs) - 3)]
        self._partial: set[str] = set()
        self.reads: set[str] = set()
        """Which of "t", "u" and "x" its switches depend on."""
        self.only_floors = True
        """Whether each switch only keeps something above a constant, as in maximum(x[0], 0)."""
        whole: list[bool] = []

        def count(arguments: tf.Tensor, is_whole: bool) -> tf.Tensor:
            whole.extend([is_whole] * arguments.shape.num_elements())
            return arguments

        def survey(modes: piecewise.Modes, op: Op) -> Any:
            if self._is_partial(op):
                self._partial.add(op.kind)
            if self._is_switch(op):
                self.reads |= self._read_by(op.depends)
                self.only_floors &= op.kind == "Maximum" and not op.each_depends[1]
                return piecewise.RULES[op.kind](modes, *op.inputs, **op.attributes)
            return None

        if plain.kinds & {*piecewise.RULES, *domains.EXTENDED}:
            rule = functools.partial(survey, piecewise.Modes(count))
            Formula(lambda *tensors: plain.rewritten(rule, *tensors), plain.specs)
        self.whole, self.count = np.array(whole, bool), len(whole)
        self.has_roots = not self._partial.isdisjoint(_ROOTS)
        self.is_plain = not (self.has_roots or (whole and self._partial))
        """Whether its derivatives need no care."""
        self._extended = not self.is_plain and (
            bool(whole) or self._is_noise or "Pow" in self._partial
        )

    def _read_by(self, *depends: frozenset[int]) -> set[str]:
        return {self._names[position] for one in depends for position in one} - {""}

    def _is_switch(self, op: Op) -> bool:
        return (
            piecewise.switches(op.kind, op.inputs, op.attributes)
            and SMOOTH_SCOPE not in op.name
            and bool(self._read_by(op.depends))
        )

    def _is_partial(self, op: Op) -> bool:
        """Whether the op has a limited domain, and an argument that moves within it."""
        if op.kind not in domains.EXTENDED or op.inputs[0].dtype != tf.float64:
            return False
        if op.kind == "Pow":
            exponent = tf.get_static_value(op.inputs[1])
            if exponent is not None and (exponent == np.floor(exponent)).all():
                return False
        return bool(self._read_by(op.each_depends[op.kind == "RealDiv"]))

    def _apply(self, tensors: tuple[Any, ...], decide: piecewise.Decide | None) -> Any:
        """The function with finite derivatives, and with the modes that `decide` gives."""
        modes = piecewise.Modes(decide) if decide else None

        def rule(op: Op) -> Any:
            if modes and self._is_switch(op):
                return piecewise.RULES[op.kind](modes, *op.inputs, **op.attributes)
            if op.kind == "Sqrt" and self._is_partial(op):
                if self._is_noise:
                    return domains.root_of_variance(*op.inputs)
                if not self._extended:
                    return domains.root_flat_at_zero(*op.inputs)
            extend = self._extended and self._is_partial(op)
            return domains.EXTENDED[op.kind](*op.inputs) if extend else None

        found = self.plain.rewritten(rule, *tensors)
        if not self._extended:
            return found
        return tf.nest.map_structure(
            lambda plain, safe: tf.where(tf.math.is_finite(plain), safe, plain),
            self.plain(*map(tf.stop_gradient, tensors)),
            found,
        )

    def _law(self, t: Any, x: Any, u: Any, values: Any, modes: Any = None) -> Any:
        entries = scalars_of(x)
        decide = None if modes is None else _Turns(lambda _, __, own: own, modes)

        def call() -> Any:
            return self._apply((t, u, values, *entries), decide)

        return call() if self._is_noise else with_jacobian(entries, call)

    def _traced(self, function: Callable[..., Any], vectors: int) -> Formula:
        t, u, values, *x = self.plain.specs
        column, vector = (tf.TensorSpec(shape, tf.float64) for shape in ((len(x), 1), [self.count]))
        return Formula(function, (t, column, u, values, *[vector] * vectors))

    @functools.cached_property
    def natural(self) -> Formula:
        """The law of (t, x, u, values)."""
        return self._traced(self._law, 0)

    @functools.cached_property
    def locked(self) -> Formula:
        return self._traced(self._law, 1)

    @functools.cached_property
    def arguments(self) -> Formula:
        def arguments(t: Any, x: Any, u: Any, values: Any, modes: Any) -> tf.Tensor:
            turns = _Turns(lambda _, __, own: own, modes)
            self._apply((t, u, values, *scalars_of(x)), turns)
            return tf.concat(turns.arguments, 0)

        return self._traced(arguments, 1)

    @functools.cached_property
    def settled(self) -> Formula:
        def keep(argument: Any, whole: bool, own: Any, low: Any, high: Any) -> tf.Tensor:
            natural = tf.floor(argument) if whole else tf.sign(argument)
            natural = tf.where(tf.math.is_finite(natural), natural, np.float64(0))
            return tf.where((low <= argument) & (argument <= high), own, natural)

        def settled(t: Any, x: Any, u: Any, values: Any, *vectors: Any) -> tf.Tensor:
            turns = _Turns(keep, *vectors)
            self._apply((t, u, values, *scalars_of(x)), turns)
            return tf.concat(turns.modes, 0)

        return self._traced(settled, 3)

    def above_floors(self, nonnegative: np.ndarray) -> Formula:
        """The law while `only_floors` switch and none acts. It is smooth, and NaN elsewhere."""

        def law(t: Any, x: Any, u: Any, values: Any) -> Any:
            above = tf.ones(self.count, tf.float64)
            heights = [tf.gather(x[:, 0], np.flatnonzero(nonnegative))]
            heights += [self.arguments(t, x, u, values, above)] if self.count else []
            poison = tf.where(tf.reduce_all(tf.concat(heights, 0) > 0), np.float64(0), np.nan)
            found = self._law(t, x, u, values, above)
            return found + poison if self._is_noise else (found[0] + poison, found[1])

        return self._traced(law, 0)

    def fault(self, t: Any, x: Any, u: Any, values: Any) -> str | None:
        """See `first_fault`. The ops whose derivatives are made finite are passed over."""
        return first_fault(
            self.plain,
            (t, u, values, *np.ravel(x)),
            lambda op: self._is_partial(op) and (self._extended or op.kind == "Sqrt"),
        )

    def has_root_of_zero(self, x: Any, values: Any) -> bool:
        """Whether it takes a root of something that depends on the state, and is zero at x."""
        found = []

        def look(op: Op) -> None:
            if op.kind in _ROOTS and self._is_partial(op):
                found.append("x" in self._read_by(op.depends) and not np.all(op.inputs[0]))

        if self.has_roots:
            self.plain.rewritten(look, 1.0, np.ones(self.plain.specs[1].shape), values, *x.flat)
        return any(found)


def first_fault(
    formula: Formula, arguments: tuple[Any, ...], harmless: Callable[[Op], bool] = lambda _: False
) -> str | None:
    """Name the first op whose derivative is not finite at these arguments, or else its second."""
    faults: list[tuple[int, str]] = []

    def look(op: Op) -> None:
        real = all(tf.is_tensor(one) and one.dtype == tf.float64 for one in op.inputs)
        if not (real and op.depends) or harmless(op) or not all(map(_is_finite, op.inputs)):
            return
        inputs = [tf.identity(one) for one in op.inputs]
        moving = [one for one, depends in zip(inputs, op.each_depends, strict=True) if depends]
        with tf.GradientTape() as outer:
            outer.watch(moving)
            with tf.GradientTape() as inner:
                inner.watch(moving)
                result = op.apply(inputs)
            if not (tf.is_tensor(result) and result.dtype == tf.float64):
                return
            slopes = inner.gradient(result, moving, unconnected_gradients="zero")
        bends = outer.gradient(slopes, moving, unconnected_gradients="zero")
        for order, parts in enumerate((slopes, bends)):
            if not all(map(_is_finite, parts)):
                at = ", ".join(np.array2string(one.numpy(), precision=4) for one in inputs)
                faults.append((order, f"{_SPELLING.get(op.kind, op.kind.lower())}({at})"))

    formula.rewritten(look, *arguments)
    return min(faults, key=lambda fault: fault[0])[1] if faults else None


def _is_finite(tensor: Any) -> bool:
    return bool(np.isfinite(tf.convert_to_tensor(tensor)).all())


class _Turns:
    """Decides the switches in turn, each by `decide` with its own entries of some vectors."""

    def __init__(self, decide: Callable[..., tf.Tensor], *vectors: tf.Tensor) -> None:
        self._decide, self._vectors, self._used = decide, vectors, 0
        self.arguments: list[tf.Tensor] = []
        self.modes: list[tf.Tensor] = []

    def __call__(self, arguments: tf.Tensor, whole: bool) -> tf.Tensor:
        flat = tf.reshape(arguments, [-1])
        own = slice(self._used, self._used + flat.shape[0])
        self._used = own.stop
        self.arguments.append(flat)
        self.modes.append(self._decide(flat, whole, *(vector[own] for vector in self._vectors)))
        return tf.reshape(self.modes[-1], arguments.shape)
