"""Fit stochastic differential equations to sampled, noisy data.

The names in `__all__`, and the modules of `cdkf_tf.applications`, are public. The rest may change.
"""

from cdkf_tf.runtime import settings  # noqa: F401  (must come before TensorFlow is imported)

# isort: split
from cdkf_tf.data.record import Record
from cdkf_tf.models.equations.build import from_equations
from cdkf_tf.models.linear import Model
from cdkf_tf.models.nonlinear import NonlinearModel
from cdkf_tf.parameters.param import Param, RandomEffect
from cdkf_tf.parameters.table import table
from cdkf_tf.planning.design import design_input
from cdkf_tf.planning.study import monte_carlo
from cdkf_tf.results.fit.comparison import compare
from cdkf_tf.results.fit.fit import Fit
from cdkf_tf.results.posterior.posterior import Posterior
from cdkf_tf.results.tracking.tracker import Tracker
from cdkf_tf.support.errors import (
    CdkfWarning,
    DesignWarning,
    FitWarning,
    IdentifiabilityWarning,
    ModelCheckWarning,
    PrecisionWarning,
    SolverError,
    UndefinedLikelihoodError,
)

__version__ = "0.1.0"
__all__ = [
    "CdkfWarning",
    "DesignWarning",
    "Fit",
    "FitWarning",
    "IdentifiabilityWarning",
    "Model",
    "ModelCheckWarning",
    "NonlinearModel",
    "Param",
    "Posterior",
    "PrecisionWarning",
    "RandomEffect",
    "Record",
    "SolverError",
    "Tracker",
    "UndefinedLikelihoodError",
    "compare",
    "design_input",
    "from_equations",
    "monte_carlo",
    "table",
]
