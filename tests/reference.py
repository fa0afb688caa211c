"""What the tests compare with: a short record's joint Gaussian, in NumPy and with no filter."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, stats


def matrices(spec, th):
    """Evaluate a dict of Model arguments, whose callables must use only arithmetic."""
    M = {
        name: np.array(entry(th) if callable(entry) else entry, float)
        for name, entry in spec.items()
        if entry is not None and not isinstance(entry, str)
    }
    F, G, H = (np.atleast_2d(M[name]) for name in "FGH")
    n, m = len(F), len(H)
    C = M.get("C", np.zeros((n, 0)))
    C = C.reshape(n, C.size // n)

    def covariance(name, size):
        return M[name] * np.eye(size) if M[name].ndim == 0 else M[name]

    W = G @ covariance("w_cov", G.shape[1]) @ G.T
    start = spec["x0_cov"] if isinstance(spec["x0_cov"], str) else None
    if start == "stationary":
        P0 = linalg.solve_continuous_lyapunov(F, -W)
    else:
        P0 = np.zeros((n, n)) if start else covariance("x0_cov", n)
    return SimpleNamespace(
        F=F,
        C=C,
        W=W,
        H=H,
        D=M.get("D", np.zeros((m, C.shape[1]))).reshape(m, C.shape[1]),
        offset=M.get("y_offset", np.zeros(m)).ravel() * np.ones(m),
        x0=M["x0_mean"].ravel() * np.ones(n),
        P0=P0,
        R=covariance("v_cov", m),
        diffuse=start == "diffuse",
    )


def interval(M, dt):
    """Φ, the responses to a unit step and a unit ramp, and Q, from exponentials that only decay."""
    n, r = M.C.shape
    A = np.zeros((n + 2 * r, n + 2 * r))
    A[:n, :n], A[:n, n : n + r], A[n : n + r, n + r :] = M.F * dt, M.C * dt, np.eye(r)
    E = linalg.expm(A)
    L = np.zeros((n * n + 1, n * n + 1))
    L[:-1, :-1], L[:-1, -1] = np.kron(M.F, np.eye(n)) + np.kron(np.eye(n), M.F), M.W.ravel()
    Q = linalg.expm(L * dt)[:-1, -1].reshape(n, n)
    return E[:n, :n], E[:n, n : n + r], E[:n, n + r :], Q


def joint(M, t, u, hold="zoh"):
    """The moments of all states and all outputs, stacked sample by sample.

    `X` and `Y` are their derivatives by the initial state.
    """
    N, n = len(t), len(M.F)
    u = np.zeros((0, N)) if u is None else np.atleast_2d(np.array(u, float))
    mean, cov, X = np.zeros((N, n)), np.zeros((N, n, N, n)), np.zeros((N, n, n))
    mean[0], cov[0, :, 0], X[0] = M.x0, M.P0, np.eye(n)
    for k in range(1, N):
        Phi, step, ramp, Q = interval(M, t[k] - t[k - 1])
        mean[k] = Phi @ mean[k - 1] + step @ u[:, k - 1]
        if hold == "foh":
            mean[k] += ramp @ (u[:, k] - u[:, k - 1])
        X[k] = Phi @ X[k - 1]
        cov[k, :, :k] = np.einsum("ab,bjc->ajc", Phi, cov[k - 1, :, :k])
        cov[:k, :, k] = cov[k, :, :k].transpose(1, 2, 0)
        cov[k, :, k] = Phi @ cov[k - 1, :, k - 1] @ Phi.T + Q
    H, cov, X = np.kron(np.eye(N), M.H), cov.reshape(N * n, N * n), X.reshape(N * n, n)
    return SimpleNamespace(
        x=mean.ravel(),
        xx=cov,
        X=X,
        y=(mean @ M.H.T + u.T @ M.D.T + M.offset).ravel(),
        yy=H @ cov @ H.T + np.kron(np.eye(N), M.R),
        xy=cov @ H.T,
        Y=H @ X,
    )


def loglik(M, t, u, y, hold="zoh"):
    """The density of the observed outputs, or after a diffuse start of the rest given the first."""
    J, y = joint(M, t, u, hold), np.atleast_2d(np.array(y, float)).T.ravel()
    seen = np.isfinite(y)
    e, cov = (y - J.y)[seen], J.yy[seen][:, seen]
    if M.diffuse:
        Y, first = J.Y[seen], []
        for i in range(len(Y)):
            if np.linalg.matrix_rank(Y[[*first, i]], 1e-9) > len(first):
                first.append(i)
        # Subtracting what the first observations imply leaves contrasts that are free of the start.
        contrasts = np.eye(len(Y))
        contrasts[:, first] -= Y @ np.linalg.pinv(Y[first])
        contrasts = np.delete(contrasts, first, 0)
        e, cov = contrasts @ e, contrasts @ cov @ contrasts.T
    return stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
    ).logpdf(e)


def conditioned(M, t, u, y, hold="zoh"):
    """The states' means (n×N) and covariances (N×n×n) given all of y."""
    J, y = joint(M, t, u, hold), np.atleast_2d(np.array(y, float)).T.ravel()
    seen, N, n = np.isfinite(y), len(t), len(M.F)
    e, cov = (y - J.y)[seen], J.yy[seen][:, seen]
    cross = J.xy[:, seen]
    if M.diffuse:  # Universal kriging: the best predictor that is unbiased for every start.
        Y = J.Y[seen]
        cov = np.block([[cov, Y], [Y.T, np.zeros((n, n))]])
        cross, e = np.hstack([cross, J.X]), np.append(e, np.zeros(n))
    gain = np.linalg.solve(cov, cross.T).T
    covs = (J.xx - gain @ cross.T).reshape(N, n, N, n)
    return (J.x + gain @ e).reshape(N, n).T, covs[range(N), :, range(N)]


def derivative(function, th, step=1e-3):
    """Five-point differences, with the parameters along the first axis."""
    th = np.array(th, float)
    rows = []
    for h in step * np.diag(np.where(th == 0, 1, np.abs(th))):
        near, far = (function(th + k * h) - function(th - k * h) for k in (1, 2))
        rows.append((8 * near - far) / (12 * h.sum()))
    return np.array(rows)


def fisher(spec, th, t, u, hold="zoh"):
    """The Slepian-Bangs formula on the joint Gaussian."""
    inverse = np.linalg.inv(joint(matrices(spec, th), t, u, hold).yy)
    means = derivative(lambda th: joint(matrices(spec, th), t, u, hold).y, th)
    covs = inverse @ derivative(lambda th: joint(matrices(spec, th), t, u, hold).yy, th)
    return means @ inverse @ means.T + np.einsum("iab,jba->ij", covs, covs) / 2
