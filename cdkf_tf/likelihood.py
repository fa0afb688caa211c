"""The criterion chi = -ln L and its gradient, by the quickest filter that gets them right."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.arrays import Array
from cdkf_tf.batch import Batch
from cdkf_tf.discretisation import Discretisation
from cdkf_tf.errors import PrecisionWarning, warn
from cdkf_tf.kernels import plain, sensitivity, square_root, steady
from cdkf_tf.kernels.compilation import compiled, with_gradient
from cdkf_tf.kernels.sensitivity import Sensitivities
from cdkf_tf.kernels.system import Criterion, Data, Grid, Sensor, Transition

_FILTERS: dict[str, Callable[..., Criterion]] = {
    "plain": plain.criterion,
    "steady": steady.criterion,
    "square root": square_root.criterion,
}
_STEADY_FROM = 500
# Rounding magnified this much still leaves nine digits.
_SAFE_LOSS = 1e7
_PROMISED = 1e-6


class Evaluation(NamedTuple):
    """The criterion at one point."""

    chi: float
    gradient: Array
    """By the free parameters, or empty if it was not asked for."""
    path: str
    """The filter that gave it."""
    mark: int
    """As that filter defines it."""
    loss: float
    """About how many times rounding errors were magnified."""


def evaluate(
    model: Discretisation, batch: Batch, values: Array, *, gradient: bool, verify: bool = True
) -> Evaluation:
    """Evaluate the criterion. With `verify`, warn if rounding may have spoilt it."""
    n, m = model.structure.n, model.structure.m
    model.admit(batch, n * (n + 1))
    result = None
    if not model.is_diffuse:
        regular = batch.count - batch.regular_from
        if regular >= _STEADY_FROM and batch.regular_from < min(regular, steady.LONGEST_HEAD):
            result = run(model, batch, values, "steady", gradient=gradient)
        if result is None or result.mark < 0:
            result = run(model, batch, values, "plain", gradient=gradient)
    if result is None or not (result.loss <= _SAFE_LOSS and np.isfinite(result.chi)):
        model.admit(batch, n * (4 * n + m + 2))
        result = run(model, batch, values, "square root", gradient=gradient)
        vet(model, batch, values, result.chi, result.mark, result.loss if verify else 0)
    if gradient:
        model.require_gradient(result.gradient, values)
    return result


def vet(
    model: Discretisation, batch: Batch, values: Array, chi: float, mark: int, loss: float
) -> None:
    """Judge a run of the square-root filter: raise if it is undefined, warn if it is imprecise."""
    if mark >= 0:
        raise model.structure.undefined(
            f"the innovation covariance B = H P Hᵀ + R is singular at {batch.describe_step(mark)}: "
            "the model claims to know an output exactly there, so give v_cov, x0_cov or w_cov "
            "some variance",
            values,
        )
    model.require_finite(values, chi)
    if loss > _SAFE_LOSS:
        _verify(model, batch, values, chi)


def run(
    model: Discretisation, batch: Batch, values: Array, path: str, *, gradient: bool
) -> Evaluation:
    """Evaluate the criterion by one given filter."""
    structure = model.structure
    arguments = (tf.constant(values), *batch.tensors)
    graph = model.graph(
        (path, gradient, batch.rows, batch.length, batch.order),
        functools.partial(_criterion, model, order=batch.order, path=path, gradient=gradient),
        arguments,
    )
    # All comes back in one vector, because each tensor costs as much as a short record's filter.
    vector = graph(*tf.nest.flatten(arguments)).numpy()
    chi, loss, mark, finished = vector[:4].tolist()
    model.require_finished(bool(finished))
    position = 4
    for name in structure.varying_covariances:
        shape = getattr(structure.declared, name).shape
        matrix = vector[position : position + shape[0] ** 2].reshape(shape)
        structure.require_covariance(name, matrix, values)
        position += matrix.size
    by_free = vector[position:][structure.parameters.free] if gradient else vector[:0]
    return Evaluation(chi, by_free, path, int(mark), loss)


def _criterion(
    model: Discretisation,
    values: tf.Tensor,
    grid: Grid,
    data: Data,
    *,
    order: int,
    path: str,
    gradient: bool,
) -> tf.Tensor:
    extra = (model.is_diffuse,) if path == "square root" else ()
    results = []

    def filtered(system: tuple[Transition, Sensor]) -> tuple[tf.Tensor, Callable[..., Any]]:
        criterion, by_system = _filter(system, data, *extra, path=path, gradient=gradient)
        results.append(criterion)
        return criterion.chi, lambda seed: tf.nest.map_structure(lambda g: seed * g, by_system)

    with tf.GradientTape() as tape:
        if gradient:
            tape.watch(values)
        matrices = model.structure.graph(values)
        dynamics, sensor = matrices.for_kernels()
        table, finished = model.discretise(dynamics, grid, order)
        chi = with_gradient(filtered, (table, sensor))
    _, loss, mark = results[0]
    # Rounding in a fast rate swamps a slow one. F ∘ Fᵀ measures the rates in any units of the state.
    rate = tf.sqrt(tf.reduce_max(tf.abs(dynamics.F * tf.transpose(dynamics.F))))
    loss = tf.maximum(loss, rate * tf.reduce_max(grid.lengths))
    parts = [tf.stack([chi, loss, tf.cast(mark, tf.float64), tf.cast(finished, tf.float64)])]
    parts += [tf.reshape(getattr(matrices, n), [-1]) for n in model.structure.varying_covariances]
    if gradient:
        parts.append(tape.gradient(chi, values, unconnected_gradients=tf.UnconnectedGradients.ZERO))
    return tf.concat(parts, 0)


@compiled
def _filter(
    system: tuple[Transition, Sensor], *rest: Any, path: str, gradient: bool
) -> tuple[Criterion, Any]:
    """One filter's criterion, and its gradient by the Transitions and the sensor."""
    with tf.GradientTape() as tape:
        tape.watch(system)
        criterion = _FILTERS[path](*system, *rest)
    if not gradient:
        return criterion, ()
    zero = tf.UnconnectedGradients.ZERO
    return criterion, tape.gradient(criterion.chi, system, unconnected_gradients=zero)


def _verify(model: Discretisation, batch: Batch, values: Array, chi: float) -> None:
    """Repeat the computation with the last bits of its numbers changed, and warn if that shows."""
    random = np.random.default_rng(0)

    def shaken(tensor: Any, bits: int) -> tf.Tensor:
        noise = random.uniform(-1, 1, tensor.shape)
        if tensor.shape[-1] == tensor.shape[-2]:
            noise = (noise + noise.swapaxes(-1, -2)) / np.sqrt(2)
        return tf.constant(np.asarray(tensor) * (1 + 2**bits * np.finfo(float).eps * noise))

    grid, data = batch.tensors
    dynamics, sensor = model.structure.graph(tf.constant(values)).for_kernels()
    changes = []
    for _ in range(3):
        table, _ = model.discretise(dynamics._replace(F=shaken(dynamics.F, 2)), grid, batch.order)
        system = (
            Transition(shaken(table.Phi, 1), shaken(table.Gamma, 1), shaken(table.Q, 4)),
            Sensor(shaken(sensor.H, 1), shaken(sensor.D, 1), shaken(sensor.R, 4)),
        )
        again = _filter(system, data, model.is_diffuse, path="square root", gradient=False)[0]
        changes.append(abs(float(again.chi) - chi))
    if not np.max(changes) <= _PROMISED * max(abs(chi), 1):
        warn(
            f"the problem is ill-conditioned: rounding moves the log-likelihood {-chi:.8g} by about "
            f"{np.max(changes):.1g}. Bring the variances or the time constants closer together, "
            'subtract large offsets from the data, or use x0_cov="diffuse" for a vague start',
            PrecisionWarning,
        )


def sensitivities(
    model: Discretisation, batch: Batch, values: Array, *, over: str, verify: bool = True
) -> Sensitivities:
    """Run the sensitivity equations, and return arrays. `over` is as in `sensitivity.sweep`."""
    model.structure.parameters.require_free()
    stack, width = model.structure.parameters.free.size + 1, model.structure.n + model.structure.m
    model.admit(batch, 8 * (stack * width) ** 2 // batch.length if over == "all" else 0, stack)
    # The equations are in covariance form. The filters know when that is singular or unsafe.
    loss = evaluate(model, batch, values, gradient=False, verify=False).loss
    if verify and loss > 1e3 * _SAFE_LOSS:
        warn(
            "the problem is ill-conditioned, and the sensitivity equations may have lost most of "
            'their digits: use x0_cov="diffuse" for a vague start, or the default gradient',
            PrecisionWarning,
        )
    system = model.stacks(values, batch)
    sums = sensitivity.compiled_sweep(*system, batch.tensors[1], model.is_diffuse, over=over)
    model.require_finite(values, *sums)
    return Sensitivities(*(part.numpy() for part in sums))
