"""Learn a nonlinear system with a radial basis network, then predict and filter with it.

The system is x[k+1] = f(x, u) + w and y = h(x) + v, with f and h unknown. The method is from
Merkusheva and Malykhina (2007), after Elanayar and Shin (1994).
"""

from cdkf_tf.applications.rbf.learning import learn
from cdkf_tf.applications.rbf.network import (
    BoundWarning,
    ExtrapolationWarning,
    Network,
    StateEstimate,
    Trajectory,
)

__all__ = [
    "BoundWarning",
    "ExtrapolationWarning",
    "Network",
    "StateEstimate",
    "Trajectory",
    "learn",
]
