"""Other nonlinear models, made from one's traces. No callable of the user's is called again."""

import tensorflow as tf

from cdkf_tf.engines.nonlinear.course import Method
from cdkf_tf.kernels.nonlinear.system import Declared, Laws
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.parameters.formulas import Formula
from cdkf_tf.runtime.compilation import Cache
from cdkf_tf.support.copies import changed


def with_parameters(method: Method, parameters: Parameters) -> Method:
    """The same, with other parameters free."""
    structure = changed(method.structure, parameters=parameters)
    structure.evaluate(parameters.values)
    return changed(method, structure=structure, kernels=Cache())


def without_process_noise(method: Method, exact_start: bool) -> Method:
    """The same with G = 0, and perhaps x0_cov = 0."""
    structure = method.structure
    structure = changed(
        structure,
        _laws={inputs: _quiet(one, exact_start) for inputs, one in structure._laws.items()},
        _graphs=Cache(),
        may_be_exact=True,
        starts_exactly=structure.starts_exactly or exact_start,
        zeros=structure.zeros | ({"G", "x0_cov"} if exact_start else {"G"}),
    )
    return changed(method, structure=structure, kernels=Cache())


def _quiet(laws: Laws, exact_start: bool) -> Laws:
    def declared(values: tf.Tensor) -> Declared:
        whole = laws.declared(values)
        G = tf.zeros((whole.x0_mean.shape[0], 1), tf.float64)
        x0_cov = tf.zeros_like(whole.x0_cov) if exact_start else whole.x0_cov
        return whole._replace(x0_cov=x0_cov, G=G, w_cov=tf.zeros((1, 1), tf.float64))

    written = {name: law for name, law in laws.written.items() if name != "G"}
    return laws._replace(
        declared=Formula(declared, laws.declared.specs), G=None, G_switches=None, written=written
    )
