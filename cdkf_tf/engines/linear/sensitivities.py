"""The gradient and the information by the sensitivity equations."""

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import point
from cdkf_tf.engines.linear.anchors import Anchors
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.kernels.linear import flat_prior, sensitivity
from cdkf_tf.kernels.linear.sensitivity import Sensitivities
from cdkf_tf.support.arrays import Array

# The expectation over all data carries about this many copies of the stack's covariance.
_COPIES = 8


def sweep(
    discretisation: Discretisation,
    batch: Batch,
    values: Array,
    over: str,
    chosen: Anchors | None = None,
) -> Sensitivities:
    """Run the equations, and return arrays. `over` is as in `sensitivity.sweep`.

    After a diffuse start the gradient is right only if the `chosen` samples are given.
    """
    structure = discretisation.structure
    structure.parameters.require_free()
    stack = structure.parameters.free.size + 1
    spread = _COPIES * (stack * (structure.n + structure.m)) ** 2 if over == "all" else 0
    discretisation.admit(batch, spread // batch.length, stack)
    steps = discretisation.arrange(batch, values)
    system = discretisation.stacks(values, steps)
    diffuse = discretisation.diffuse
    sums = sensitivity.compiled_sweep(*system, steps.tensors.data, diffuse, over=over)
    if chosen is not None:
        rows = point.data_for(steps, chosen, "square root").chosen
        unit = sensitivity.compiled_sweep(
            *flat_prior.unit_system(*system), rows, diffuse, over=over
        )
        sums = sums._replace(gradient=sums.gradient - unit.gradient)
    discretisation.require_finite(values, *sums)
    return Sensitivities(*map(np.array, sums))
