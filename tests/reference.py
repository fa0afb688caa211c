"""What the tests compare with: a short record's joint Gaussian, in NumPy and with no filter."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, stats


def matrices(spec, th):
    """Evaluate a dict of Model arguments, whose callables must use only arithmetic."""
    M = {
        name: np.array(entry(th) if callable(entry) else entry, float)
        for name, entry in spec.items()
        if entry is not None and name != "x0_cov"
    }
    F, G, H = (np.atleast_2d(M[name]) for name in "FGH")
    n, m = len(F), len(H)
    C = M.get("C", np.zeros((n, 0)))
    C = C.reshape(n, C.size // n)

    def covariance(name, size):
        return M[name] * np.eye(size) if M[name].ndim == 0 else M[name]

    W = G @ covariance("w_cov", G.shape[1]) @ G.T
    start = spec["x0_cov"]
    start = [start] * n if isinstance(start, str) else start
    kinds = np.full(n, "given")
    if isinstance(start, list) and any(isinstance(entry, str) for entry in start):
        kinds = np.array([entry if isinstance(entry, str) else "given" for entry in start])
        start = np.diag(
            [0 if isinstance(one, str) else one(th) if callable(one) else one for one in start]
        )
    M["x0_cov"] = np.array(start(th) if callable(start) else start, float)
    P0, block = covariance("x0_cov", n), np.ix_(kinds == "stationary", kinds == "stationary")
    if F[block].size:
        P0[block] = linalg.solve_continuous_lyapunov(F[block], -W[block])
    return SimpleNamespace(
        delay=M.get("delay", np.zeros(1)).ravel() * np.ones(C.shape[1]),
        F=F,
        C=C,
        W=W,
        H=H,
        D=M.get("D", np.zeros((m, C.shape[1]))).reshape(m, C.shape[1]),
        offset=M.get("y_offset", np.zeros(m)).ravel() * np.ones(m),
        x0=M["x0_mean"].ravel() * np.ones(n),
        P0=P0,
        R=covariance("v_cov", m),
        diffuse=kinds == "diffuse",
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


def forced(M, t, u, hold):
    """The state's response from rest to the delayed inputs, N×n, and what D acts on, N×r.

    Each interval of each input is carried on its own to each sample, and the results are added.
    """
    x, direct = np.zeros((len(t), len(M.F))), np.zeros((len(t), len(u)))
    holds = [hold] * len(u) if isinstance(hold, str) else hold
    for j, kind in enumerate(holds):
        for k, now in enumerate(t - M.delay[j]):
            for i in range(k):
                if t[i] > now or (t[i] == now and M.delay[j]):
                    break
                if kind == "impulse":
                    x[k] += linalg.expm(M.F * (now - t[i])) @ M.C[:, j] * u[j, i]
                    continue
                end = min(t[i + 1], now)
                share = (end - t[i]) / (t[i + 1] - t[i] or 1)
                rise = (kind == "foh") * (u[j, i + 1] - u[j, i]) * share
                _, step, ramp, _ = interval(M, end - t[i])
                x[k] += linalg.expm(M.F * (now - end)) @ (step[:, j] * u[j, i] + ramp[:, j] * rise)
            if kind != "impulse" and now >= t[0]:
                i = np.searchsorted(t, now, "right") - 1 if M.delay[j] else k
                direct[k, j] = u[j, i]
                if kind == "foh" and now > t[i]:
                    direct[k, j] += (u[j, i + 1] - u[j, i]) * (now - t[i]) / (t[i + 1] - t[i])
    return x, direct


def joint(M, t, u, hold="zoh", y_sd=0):
    """The moments of all states and all outputs, stacked sample by sample.

    `X` and `Y` are their derivatives by the diffuse states' start.
    """
    t, N, n = np.array(t, float), len(t), len(M.F)
    u = np.zeros((0, N)) if u is None else np.atleast_2d(np.array(u, float))
    plain = hold in ("zoh", "foh") and not M.delay.any()
    mean, cov, X = np.zeros((N, n)), np.zeros((N, n, N, n)), np.zeros((N, n, n))
    mean[0], cov[0, :, 0], X[0] = M.x0, M.P0, np.eye(n)
    for k in range(1, N):
        Phi, step, ramp, Q = interval(M, t[k] - t[k - 1])
        mean[k] = Phi @ mean[k - 1]
        if plain:
            mean[k] += step @ u[:, k - 1] + (hold == "foh") * ramp @ (u[:, k] - u[:, k - 1])
        X[k] = Phi @ X[k - 1]
        cov[k, :, :k] = np.einsum("ab,bjc->ajc", Phi, cov[k - 1, :, :k])
        cov[:k, :, k] = cov[k, :, :k].transpose(1, 2, 0)
        cov[k, :, k] = Phi @ cov[k - 1, :, k - 1] @ Phi.T + Q
    response, direct = (0, u.T) if plain else forced(M, t, u, hold)
    mean += response
    H, cov = np.kron(np.eye(N), M.H), cov.reshape(N * n, N * n)
    X = X.reshape(N * n, n)[:, M.diffuse]
    errors = np.nan_to_num(np.broadcast_to(y_sd, (len(M.H), N))).T.ravel()
    return SimpleNamespace(
        x=mean.ravel(),
        xx=cov,
        X=X,
        y=(mean @ M.H.T + direct @ M.D.T + M.offset).ravel(),
        yy=H @ cov @ H.T + np.kron(np.eye(N), M.R) + np.diag(errors**2),
        xy=cov @ H.T,
        Y=H @ X,
    )


def loglik(M, t, u, y, hold="zoh", y_sd=0):
    """The density of the observed outputs.

    After a diffuse start it is that of orthonormal contrasts, which are free of the start, times
    the volume of X₁ over that of X. X₁ is X at the samples where its rank grows.
    """
    J, y = joint(M, t, u, hold, y_sd), np.atleast_2d(np.array(y, float)).T.ravel()
    seen, volume = np.isfinite(y), 0
    e, cov = (y - J.y)[seen], J.yy[seen][:, seen]
    if M.diffuse.any():
        basis, sample = linalg.orth(J.Y[seen], 1e-9), (np.arange(y.size) // len(M.H))[seen]
        first, rank = np.zeros(len(basis), bool), 0
        for k in np.unique(sample):
            grown = np.linalg.matrix_rank(basis[first | (sample == k)], 1e-9)
            first[sample == k], rank = grown > rank, grown
        volume = np.log(linalg.svdvals(basis[first])).sum()
        contrasts = linalg.null_space(basis.T).T
        e, cov = contrasts @ e, contrasts @ cov @ contrasts.T
    return volume + stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
    ).logpdf(e)


def posterior(M, t, u, y, hold="zoh", y_sd=0):
    """The mean and the covariance of all states, stacked sample by sample, given all of y."""
    J, y = joint(M, t, u, hold, y_sd), np.atleast_2d(np.array(y, float)).T.ravel()
    seen, d = np.isfinite(y), M.diffuse.sum()
    e, cov = (y - J.y)[seen], J.yy[seen][:, seen]
    cross = J.xy[:, seen]
    if d:  # Universal kriging: the best predictor that is unbiased for every start.
        Y = J.Y[seen]
        cov = np.block([[cov, Y], [Y.T, np.zeros((d, d))]])
        cross, e = np.hstack([cross, J.X]), np.append(e, np.zeros(d))
    gain = np.linalg.solve(cov, cross.T).T
    return J.x + gain @ e, J.xx - gain @ cross.T


def conditioned(M, t, u, y, hold="zoh", y_sd=0):
    """The states' means (n×N) and covariances (N×n×n) given all of y."""
    mean, cov = posterior(M, t, u, y, hold, y_sd)
    N, n = len(t), len(M.F)
    return mean.reshape(N, n).T, cov.reshape(N, n, N, n)[range(N), :, range(N)]


def derivative(function, th, step=1e-3):
    """Five-point differences, with the parameters along the first axis."""
    th = np.array(th, float)
    rows = []
    for h in step * np.diag(np.where(th == 0, 1, np.abs(th))):
        near, far = (function(th + k * h) - function(th - k * h) for k in (1, 2))
        rows.append((8 * near - far) / (12 * h.sum()))
    return np.array(rows)


def fisher(spec, th, t, u, hold="zoh", y_sd=0):
    """The Slepian-Bangs formula on the joint Gaussian."""

    def at(th):
        return joint(matrices(spec, th), t, u, hold, y_sd)

    inverse = np.linalg.inv(at(th).yy)
    means = derivative(lambda th: at(th).y, th)
    covs = inverse @ derivative(lambda th: at(th).yy, th)
    return means @ inverse @ means.T + np.einsum("iab,jba->ij", covs, covs) / 2
