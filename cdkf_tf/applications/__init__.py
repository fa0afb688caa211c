"""Three published uses of the Kalman filter that `Model` does not cover."""

from cdkf_tf.applications import advection, extremum, rbf

__all__ = ["advection", "extremum", "rbf"]
