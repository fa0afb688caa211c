"""A fit's frequency response, with a band for the parameters' uncertainty."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cdkf_tf.data.record import Record, description_of
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.inference.profile.intervals import normal_quantile
from cdkf_tf.results.control import response
from cdkf_tf.results.control.system import System
from cdkf_tf.results.fit import delta
from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.results.plots.tracks import with_band
from cdkf_tf.support.arrays import Array, as_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 200
# A band is drawn no further than this from its line: a factor of 100, and half a turn.
_WIDEST_LOG, _WIDEST_PHASE = np.log(100), np.pi


class _Curve(NamedTuple):
    """A line and its standard error, m×r×frequencies."""

    value: Array
    stderr: Array


def plot_bode(
    axes: Any, findings: Findings, record: Any, frequencies: Any, level: float
) -> "Figure":
    """A column for each input, with a row of magnitudes and a row of phases for each output."""
    system = System(findings, record, "plot_bode", ("F", "C", "H", "D", "delay"))
    chosen = system.record
    frequencies = _covered(chosen) if frequencies is None else _as_frequencies(frequencies)
    log_size, phase = _response(system, findings, frequencies)
    m, r = log_size.value.shape[:2]
    figure, flat = axes_for(axes, 2 * m, r)
    z, clock = normal_quantile(level), description_of(chosen).clock
    for i, j in np.ndindex(m, r):
        above, below = flat[2 * i * r + j], flat[(2 * i + 1) * r + j]
        title = f"{chosen.u_names[j]} → {chosen.y_names[i]}"
        title += "" if record is None else f", {findings.title(system.position)}"
        above.set_title(literal(title.rstrip(", ")), fontsize="medium")
        if np.isnan(log_size.value[i, j]).all():
            above.text(0.5, 0.5, "no effect", ha="center", transform=above.transAxes)
            continue
        for ax, curve, widest, convert in (
            (above, log_size, _WIDEST_LOG, np.exp),
            (below, phase, _WIDEST_PHASE, np.degrees),
        ):
            value, reach = curve.value[i, j], np.minimum(z * curve.stderr[i, j], widest)
            ax.semilogx(frequencies, convert(value), label=with_band("estimate", level))
            ends = convert(value - reach), convert(value + reach)
            ax.fill_between(frequencies, *ends, alpha=0.25, lw=0)
            ax.grid(alpha=0.3)
        above.set(yscale="log", ylabel="magnitude")
        unit = "unit of time" if clock is None else clock.unit
        below.set(ylabel="phase (degrees)", xlabel=f"frequency (rad per {unit})")
        _explain(above, log_size.stderr[i, j][np.isfinite(log_size.value[i, j])])
    return figure


def _explain(ax: "Axes", stderr: Array) -> None:
    note = None
    if np.isinf(stderr).any():
        note = "not determined by the data"
    elif np.isnan(stderr).all():
        note = "no standard errors"
    ax.legend(title=note, fontsize="small", loc="lower left")


def _response(system: System, findings: Findings, frequencies: Array) -> tuple[_Curve, _Curve]:
    """The logarithm of the magnitude, and the phase in radians."""

    def undelayed(M: Matrices) -> np.ndarray:
        return response.frequency_response(M.F, M.C, M.H, M.D, frequencies)

    nominal = undelayed(system.matrices(findings.estimate.x))
    # Unwrapping before the delay is added keeps a fast-turning phase from being aliased.
    turned = np.unwrap(np.angle(nominal))
    # A negative gain starts at 180 degrees, and a double integrator with a lag just below -180.
    turned -= 2 * np.pi * (turned[..., :1] > np.pi / 2 + 1e-9)

    def curves(M: Matrices) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            change = np.log(undelayed(M) / nominal)
            lag = response.delays_of(M)[:, None] * frequencies
            return np.array([np.log(np.abs(nominal)) + change.real, turned + change.imag - lag])

    line = delta.tangent(system.quantity(curves), findings.region)
    return _Curve(line.value[0], line.stderr[0]), _Curve(line.value[1], line.stderr[1])


def _covered(record: Record) -> Array:
    """From a tenth of a cycle in the record's length, up to a cycle in two samples."""
    lengths = np.diff(np.unique(record.t))
    if not lengths.size:
        raise ValueError("the record has only one time, so give plot_bode its frequencies")
    return np.geomspace(0.2 * np.pi / lengths.sum(), np.pi / np.median(lengths), _POINTS)


def _as_frequencies(given: Any) -> Array:
    frequencies = np.sort(as_real(given, "frequencies").ravel())
    if not frequencies.size or frequencies[0] <= 0:
        raise ValueError("frequencies must hold positive numbers, in radians per unit of time")
    return frequencies
