"""Fit linear stochastic differential equations to sampled, noisy data."""

from cdkf_tf import runtime  # noqa: F401  (must come before TensorFlow is imported)
from cdkf_tf.errors import CdkfWarning

__version__ = "0.1.0"
__all__ = ["CdkfWarning"]
