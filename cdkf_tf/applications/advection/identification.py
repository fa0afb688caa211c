"""Choose a method, check its arguments, and judge its estimates."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cdkf_tf.applications.advection import grid_model, scheme
from cdkf_tf.applications.advection.grid_model import GridWarning
from cdkf_tf.data import labels
from cdkf_tf.results.plots.plotting import axes_for
from cdkf_tf.support.arrays import Array, as_choice, as_count, as_number, as_real, frozen
from cdkf_tf.support.errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# How many nodes each method needs on either side of its own.
_REACH = {"ols": 1, "ekf": 2, "combined": 2, "mle": 1}
# Labels may have been rounded for a file. A missing row or column is off by far more than this.
_LABEL_TOLERANCE = 0.25


@dataclass(frozen=True, eq=False)
class Identification:
    """The velocity and the diffusion coefficient of a field.

    Attributes
    ----------
    v, D : float
        In the units of `dl` and `dt`. A positive v carries the field towards later rows of y.
    cov : ndarray, shape (2, 2)
        The covariance of (v, D) by the method's own account, which leaves out its bias. Only that
        of "mle" is near the true error.
    noise_var : float
        The estimated variance of a reading's noise.
    method : str
    node : int or None
        The node that was used, or None for "mle", which uses them all.
    history : ndarray of shape (2, N), or None
        For "ekf" and "combined", v and D after each sample.
    """

    v: float
    D: float
    cov: Array
    noise_var: float
    method: str
    node: int | None
    history: Array | None
    _y: Array = field(repr=False)
    _fitted: Array = field(repr=False)
    _spacing: tuple[float, float] = field(repr=False)

    @property
    def stderr(self) -> dict[str, float]:
        """The standard errors of "v" and "D", from `cov`."""
        return dict(zip(("v", "D"), np.sqrt(self.cov.diagonal()).tolist(), strict=True))

    def __repr__(self) -> str:
        lines = [f"v = {self.v:.6g}", f"D = {self.D:.6g}"]
        if self.method == "mle":
            errors = self.stderr.values()
            lines = [f"{line} ± {sd:.2g}" for line, sd in zip(lines, errors, strict=True)]
        where = "on the whole grid" if self.node is None else f"at node {self.node}"
        noise = f"noise sd = {np.sqrt(self.noise_var):.3g}"
        return "\n".join([f"Advection and diffusion by {self.method!r} {where}", *lines, noise])

    def plot(self, axes: Any = None) -> "Figure":
        """Plot the field, and the readings and the fit at one node, on two axes if given."""
        figure, (above, below) = axes_for(axes, 2)
        dt, dl = self._spacing
        nodes, samples = self._y.shape
        node = nodes // 2 if self.node is None else self.node
        t = dt * np.arange(samples)
        mesh = above.pcolormesh(t, dl * np.arange(nodes), self._y, rasterized=True)
        above.figure.colorbar(mesh, ax=above, label="y")
        above.set(ylabel="position", title=f"{self.method}: v = {self.v:.4g}, D = {self.D:.4g}")
        below.plot(t, self._y[node], ".", markersize=2, color="0.6", label="readings")
        below.plot(t, self._fitted, label="fit")
        below.set(xlabel="time", ylabel=f"node {node}", xlim=above.get_xlim())
        below.legend()
        return figure


def identify(
    y: ArrayLike,
    dt: float,
    dl: float,
    method: str = "combined",
    node: int | None = None,
    *,
    order: int | None = None,
) -> Identification:
    """Estimate a constant velocity v and diffusion coefficient D from readings of a field.

    Parameters
    ----------
    y : array_like, shape (nodes, N)
        The field, with white noise of one variance. NaN is a missing reading: "mle" allows them
        anywhere, and the other methods at the nodes that they do not use.
    dt, dl : float
        The time between columns and the distance between rows.
    method : {"combined", "ols", "ekf", "mle"}
        "ols" regresses one node on itself and its neighbours, and noise biases it. "combined"
        refines that with an extended Kalman filter on five nodes, and "ekf" starts that filter
        from zero instead. "mle" fits the whole grid by maximum likelihood: it is the slowest and
        the most accurate.
    node : int, optional
        The row of y at which to work, by default the middle one. "ols" needs one row on either
        side, and the filters two. Not for "mle".
    order : {4, 2}, optional
        For "mle" alone, the order of the differences in space. The default is 4.

    Returns
    -------
    Identification

    Warns
    -----
    GridWarning
        If the estimates lie where the method's scheme does not hold, an end node has a long gap,
        the time steps are too coarse for "mle", or a frame's labels are not those of the grid.
    FitWarning
        If "mle" does not reach an optimum.
    """
    as_choice(method, "method", tuple(_REACH))
    dt, dl = as_number(dt, "dt", positive=True), as_number(dl, "dl", positive=True)
    units = np.array([2 * dl / dt, dl * dl / dt])
    if not 1e-100 < units.min() <= units.max() < 1e100:
        raise ValueError(
            f"with dt = {dt:g} and dl = {dl:g}, results may leave float64: rescale them"
        )
    if labels.is_frame(y):
        _check_labels(y, dt, dl)
    y = _as_field(y, method)
    at = _as_node(node, len(y), method)
    order = _as_order(order, method)
    used = y if method == "mle" else _window(y, at, method)
    if not np.nanmax(used) > np.nanmin(used):
        raise ValueError("y is the same everywhere, so it does not determine v and D")
    # The estimates do not depend on the field's units, but their squares could leave float64.
    unit = float(np.nanmax(np.abs(used)))
    if method == "mle":
        found = grid_model.maximum_likelihood(used / unit, at, order)
    elif method == "ols":
        found = scheme.least_squares(used / unit)
    else:
        found = scheme.extended(used / unit, from_zero=method == "ekf")
    _check_estimates(found, method)

    v, D = (units * found.b).tolist()
    return Identification(
        v=v,
        D=D,
        cov=frozen(np.outer(units, units) * found.cov),
        noise_var=float(found.noise_var) * unit * unit,
        method=method,
        node=None if method == "mle" else at,
        history=None if found.history is None else frozen(units[:, None] * found.history),
        _y=y,
        _fitted=found.fitted * unit,
        _spacing=(dt, dl),
    )


def _as_field(value: Any, method: str) -> Array:
    y = as_real(value, "y", nan_ok=True)
    fewest = 4 if method == "mle" else 2 * _REACH[method] + 1
    if y.ndim != 2 or len(y) < fewest or y.shape[1] < grid_model.FEWEST_SAMPLES:
        raise ValueError(
            f"y has shape {y.shape}, but must be nodes × time, and method={method!r} needs at "
            f"least {fewest} nodes and {grid_model.FEWEST_SAMPLES} times"
        )
    if np.isnan(y).all():
        raise ValueError("y is all NaN, so there is nothing to fit")
    return y


def _check_labels(frame: Any, dt: float, dl: float) -> None:
    """Warn if a frame's labels are uneven, or are positions or times with another spacing."""
    axes = (("rows", frame.index, "dl", dl), ("columns", frame.columns, "dt", dt))
    for what, index, name, spacing in axes:
        if index.dtype.kind not in "iufmM" or len(index) < 2:
            continue
        at = np.asarray((index - index[0]).to_numpy(), float)
        step = at[-1] / (at.size - 1)
        if not np.abs(at - step * np.arange(at.size)).max() <= _LABEL_TOLERANCE * abs(step):
            fault = "are not evenly spaced: sort them, and add any that are missing as NaN"
        elif step < 0:
            fault = "decrease: sort them"
        elif index.dtype.kind == "f" and abs(step - spacing) * at.size > spacing:
            fault = f"are {step:g} apart, but {name} is {spacing:g}: check that y is nodes × time"
        else:
            continue
        warn(f"the labels of y's {what} {fault}, or pass y.to_numpy() to ignore them", GridWarning)


def _as_node(node: Any, nodes: int, method: str) -> int:
    if node is None:
        return nodes // 2
    if method == "mle":
        raise ValueError(f"node is {node!r}, but method='mle' uses every node: slice y instead")
    at, reach = as_count(node, "node", least=0), _REACH[method]
    if not reach <= at < nodes - reach:
        raise ValueError(
            f"node is {at}, but method={method!r} needs {reach} more on either side: with {nodes} "
            f"nodes it must be from {reach} to {nodes - reach - 1}"
        )
    return at


def _as_order(order: Any, method: str) -> int:
    if order is None:
        return 4
    if method != "mle":
        raise ValueError(f"order is {order!r}, but only method='mle' has a choice of stencil")
    if as_count(order, "order") not in (2, 4):
        raise ValueError(f"order is {order}, but must be 2 or 4")
    return int(order)


def _window(y: Array, node: int, method: str) -> Array:
    first = node - _REACH[method]
    window = y[first : node + _REACH[method] + 1]
    if np.isnan(window).any():
        i, k = np.argwhere(np.isnan(window))[0]
        raise ValueError(
            f"y[{first + i}, {k}] is NaN, but method={method!r} needs every reading around node "
            f"{node}: method='mle' allows missing ones"
        )
    return window


def _check_estimates(found: scheme.Coefficients, method: str) -> None:
    """Warn of estimates at which the equation on the grid no longer stands for the true one."""
    b1, b2 = found.b
    if b2 <= 0 or b2**2 < 9 * found.cov[1, 1]:
        fault = "D is not clearly positive: noise may swamp the differences between nodes"
    elif method != "mle" and b2 > 0.5:
        fault = f"D dt / dl² is {b2:.3g}, but the explicit scheme is unstable past 0.5"
    elif abs(b1) > b2:
        fault = f"|v| dl / D is {2 * abs(b1) / b2:.3g}, but central differences oscillate past 2"
    else:
        return
    advice = "a finer grid" if method == "mle" else "method='mle' or a finer grid"
    warn(f"{fault}. Check that y is nodes × time, and try {advice}", GridWarning)
