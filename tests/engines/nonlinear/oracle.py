"""The two filters and their smoothers by SciPy's integration, written from the textbook."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal


class Equations(NamedTuple):
    """NumPy functions of (t, x, u). All must accept complex x."""

    drift: object
    output: object
    intensity: object
    v_cov: object
    x0: np.ndarray
    P0: np.ndarray


def tangent(function, x, P):
    """The mean of function(z), its covariance with z, and its own, by a complex step."""
    J = np.column_stack([function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(x.size)])
    return function(x), J @ P, J @ P @ J.T


def sigma_points(function, x, P):
    """The same by Julier's points, with kappa = max(3 - n, 0)."""
    n = x.size
    spread = max(3, n)
    offsets = np.sqrt(spread) * np.linalg.cholesky(P).T
    offsets = np.vstack([np.zeros(n), offsets, -offsets])
    weights = np.array([1 - n / spread] + [0.5 / spread] * (2 * n))
    values = np.array([function(x + offset) for offset in offsets])
    deviations = values - weights @ values
    weighted = deviations.T * weights
    return weights @ values, weighted @ offsets, weighted @ deviations


def noise(moments, covariance, x, P):
    """The mean of a covariance that depends on the state."""
    return moments(lambda z: covariance(z).ravel(), x, P)[0].reshape(covariance(x).shape)


def propagate(model, moments, span, u, x, P, method="DOP853", rtol=1e-11):
    """The mean and covariance at the end of the span, and their covariance with the start."""
    n = x.size

    def rates(t, z):
        x, (P, C) = z[:n], z[n:].reshape(2, n, n)
        f, cross, _ = moments(lambda x: model.drift(t, x, u), x, P)
        dP = cross + cross.T + noise(moments, lambda x: model.intensity(t, x, u), x, P)
        return np.concatenate([f, dP.ravel(), (cross @ np.linalg.solve(P, C)).ravel()])

    start = np.concatenate([x, P.ravel(), P.ravel()])
    z = solve_ivp(rates, span, start, method, rtol=rtol, atol=1e-3 * rtol).y[:, -1]
    return z[:n], *z[n:].reshape(2, n, n)


def run(model, t, u, y, moments=tangent, **options):
    """ln L, the filtered (x, P) at each sample, and the smoothed ones. The input is held."""
    x, P, loglik, filtered, ahead = model.x0, model.P0, 0.0, [], []
    for k in range(t.size):
        if k:
            ahead.append(propagate(model, moments, t[k - 1 : k + 1], u[:, k - 1], x, P, **options))
            x, P, _ = ahead[-1]
        seen = ~np.isnan(y[:, k])
        if seen.any():
            mean, cross, B = moments(lambda x, k=k: model.output(t[k], x, u[:, k]), x, P)
            B = (B + noise(moments, lambda x, k=k: model.v_cov(t[k], x, u[:, k]), x, P))[
                np.ix_(seen, seen)
            ]
            loglik += multivariate_normal.logpdf(y[seen, k], mean[seen], B)
            K = np.linalg.solve(B, cross[seen]).T
            x, P = x + K @ (y[seen, k] - mean[seen]), P - K @ B @ K.T
        filtered.append((x, P))
    smoothed = [filtered[-1]]
    for (x, P), (x_ahead, P_ahead, C) in zip(filtered[-2::-1], ahead[::-1], strict=True):
        gain = np.linalg.solve(P_ahead, C).T
        x_next, P_next = smoothed[-1]
        smoothed.append((x + gain @ (x_next - x_ahead), P + gain @ (P_next - P_ahead) @ gain.T))
    return loglik, filtered, smoothed[::-1]


def differences(function, th, step=1e-4):
    """The gradient by central differences, with steps relative to each parameter."""
    changes = step * np.diag(th)
    return np.array([function(th + d) - function(th - d) for d in changes]) / (2 * step * th)
