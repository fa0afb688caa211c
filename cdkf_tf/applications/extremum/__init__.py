"""The gradient of a measured objective, for extremum seeking.

A controller moves a scalar u and measures z = φ(u) + noise. A Kalman filter follows φ, φ′ and φ″
at the current u. The method is from Voskoboinikov and Khanin, "Recursive algorithm for gradient
estimating in the extreme control systems".
"""

from cdkf_tf.applications.extremum.seeking import (
    GainSchedule,
    GradientEstimate,
    GradientSample,
    GradientTracker,
    ScheduledTracker,
    estimate_gradient,
    plan_gains,
)

__all__ = [
    "GainSchedule",
    "GradientEstimate",
    "GradientSample",
    "GradientTracker",
    "ScheduledTracker",
    "estimate_gradient",
    "plan_gains",
]
