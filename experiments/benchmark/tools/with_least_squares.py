"""SciPy's `least_squares`, on the free run of a Runge-Kutta loop in C."""

import ctypes
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from experiments.benchmark import circuit
from experiments.benchmark.tools.with_gcc import compile_library

PACKAGES = ["scipy"]
_STEPS = 4
"""In an interval. The frequency's relative error, (w h)⁴ / 120, is then below 1e-5."""

_SOURCE = """
static inline double force(const double *p, double x, double v, double u) {
    return p[0] * p[0] * (p[2] * (u - p[4]) - x - p[3] * x * x * x) - 2 * p[1] * p[0] * v;
}

/* p is w, z, g, k3, u0, y0 and the first state. u is given at every half step. */
void run(const double *p, const double *u, int samples, int steps, double h, double *y) {
    double x = p[6], v = p[7];
    y[0] = x + p[5];
    for (int k = 1; k < samples; k++) {
        for (int i = 0; i < steps; i++, u += 2) {
            double a1 = force(p, x, v, u[0]), v2 = v + h / 2 * a1;
            double a2 = force(p, x + h / 2 * v, v2, u[1]), v3 = v + h / 2 * a2;
            double a3 = force(p, x + h / 2 * v2, v3, u[1]), v4 = v + h * a3;
            double a4 = force(p, x + h * v3, v4, u[2]);
            x += h / 6 * (v + 2 * (v2 + v3) + v4);
            v += h / 6 * (a1 + 2 * (a2 + a3) + a4);
        }
        y[k] = x + p[5];
    }
}
"""


def circuit_fitter(data: circuit.Circuit) -> Callable[[], tuple[float, dict[str, float]]]:
    """A function that fits, and returns ln L and the estimate.

    The first state is two more parameters, where a filter integrates it out. So ln L is higher.
    """
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "duffing.c"
        source.write_text(_SOURCE)
        simulate = ctypes.CDLL(compile_library(source)).run
    array, N = np.ctypeslib.ndpointer(float, flags="C"), len(data.t)
    simulate.argtypes = [array, array, ctypes.c_int, ctypes.c_int, ctypes.c_double, array]
    times, half = np.linspace(data.t[0], data.t[-1], 2 * _STEPS * (N - 1) + 1, retstep=True)
    u = CubicSpline(data.t, data.u)(times)

    def residuals(p: np.ndarray) -> np.ndarray:
        y = np.empty(N)
        simulate(p, u, N, _STEPS, 2 * half, y)
        return y - data.y

    def run() -> tuple[float, dict[str, float]]:
        found = least_squares(residuals, [*circuit.START.values(), 0, 0])
        loglik = -N * (np.log(2 * np.pi * np.mean(found.fun**2)) + 1) / 2
        return loglik, dict(zip(circuit.START, found.x, strict=False))

    return run
