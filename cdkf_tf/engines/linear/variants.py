"""Other linear models, made from one's trace. No callable of the user's is called again."""

from typing import Any

import tensorflow as tf

from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.parameters.formulas import Formula
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.copies import changed


def with_parameters(discretisation: Discretisation, parameters: Parameters) -> Discretisation:
    """The same, with other parameters free."""
    return _with(discretisation, parameters=parameters)


def without_process_noise(discretisation: Discretisation) -> Discretisation:
    """The same with G = 0."""
    structure = discretisation.structure

    def quiet(whole: Matrices) -> Matrices:
        return whole._replace(G=tf.zeros_like(whole.G), w_cov=tf.zeros_like(whole.w_cov))

    declared, formula = (tf.constant(structure.parameters.values),), structure.formula
    graph = Graph(lambda values: quiet(structure.graph(values)), declared, jit=False)
    listed = formula and Formula(lambda values: quiet(formula(values)), formula.specs)
    return _with(discretisation, graph=graph, formula=listed)


def _with(discretisation: Discretisation, **attributes: Any) -> Discretisation:
    structure = changed(discretisation.structure, **attributes)
    structure.declared = structure.evaluate(structure.parameters.values)
    return changed(discretisation, structure=structure, _graphs=Cache())
