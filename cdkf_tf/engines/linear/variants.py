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


def without_process_noise(discretisation: Discretisation, exact_start: bool) -> Discretisation:
    """The same with G = 0, and perhaps x0_cov = 0. A diffuse state stays so."""
    structure = discretisation.structure
    gone = ("G", "w_cov", "x0_cov") if exact_start else ("G", "w_cov")

    def quiet(whole: Matrices) -> Matrices:
        return whole._replace(**{name: tf.zeros_like(getattr(whole, name)) for name in gone})

    declared, formula = (tf.constant(structure.parameters.values),), structure.formula
    graph = Graph(lambda values: quiet(structure.graph(values)), declared, jit=False)
    listed = formula and Formula(lambda values: quiet(formula(values)), formula.specs)
    return _with(discretisation, graph=graph, formula=listed, zeros=structure.zeros | set(gone))


def _with(discretisation: Discretisation, **attributes: Any) -> Discretisation:
    structure = changed(discretisation.structure, **attributes)
    structure.declared = structure.evaluate(structure.parameters.values)
    return changed(discretisation, structure=structure, _graphs=Cache())
