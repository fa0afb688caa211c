"""Velocity and diffusion from a noisy field: ∂x/∂t + v ∂x/∂l = D ∂²x/∂l² on a regular grid.

The methods "ols", "ekf" and "combined" are from Matveev, Kopytin and Sirota, "Combined method for
identifying the parameters of a distributed dynamic model". The method "mle" is this package's.
"""

from cdkf_tf.applications.advection.grid_model import GridWarning
from cdkf_tf.applications.advection.identification import Identification, identify

__all__ = ["GridWarning", "Identification", "identify"]
