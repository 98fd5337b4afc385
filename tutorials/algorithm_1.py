# %% [markdown]
# # Algorithm 1 in plain NumPy
#
# Read this with the paper open at its section 3. The names are the paper's: N subjects are seen at
# the same M times, there are J basis functions and q terms, and an E-step makes K draws.
# fpmodel's tests hold its fast E-step and `AMCEM.as_published()` to this code.
#
# | Array | Shape | Meaning |
# |---|---|---|
# | `y`, `X` | (N, M), (N, q) | The yes/no outcomes and the covariates |
# | `E`, `P` | (J, M), (J, J) | The basis at the times, and its roughness penalty |
# | `gamma` | (q, J), (J, J), number | The parameters B, Sigma and sigma^2 |
# | `w`, `z`, `h` | (K, N, M), (K, N, J), (K, N) | Latent values, curves and their roughness |

# %%
import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

import fpmodel as fp


def moments_of_w(X, E, gamma):
    """mu_i for every subject, and Sigma_i, whose noise is sigma^2 K(t, t)."""
    B, Sigma, sigma2 = gamma
    kernel = E.T @ Sigma @ E
    return X @ B @ E, kernel + sigma2 * np.diag(np.diag(kernel))


def draw_w(y, X, E, gamma, last, K, rng):
    """K Gibbs sweeps from `last`, with the conditionals of equations (17) and (18)."""
    mu, Sigma_i = moments_of_w(X, E, gamma)
    w, now, sign = np.empty((K, *y.shape)), last.copy(), 2 * y - 1
    others = ~np.eye(len(Sigma_i), dtype=bool)
    slopes = [np.linalg.solve(Sigma_i[o][:, o], Sigma_i[o, j]) for j, o in enumerate(others)]
    for k in range(K):
        for j, o in enumerate(others):
            tau = mu[:, j] + (now - mu)[:, o] @ slopes[j]  # (17)
            sd = np.sqrt(Sigma_i[j, j] - Sigma_i[j, o] @ slopes[j])  # (18)
            u = rng.random(len(y)) * ndtr(sign[:, j] * tau / sd)
            now[:, j] = tau - sign[:, j] * sd * ndtri(u)
        w[k] = now
    return w


def draw_z(w, X, E, P, gamma, bounds, rng, max_tries=1000):
    """z ~ N(eta, Delta), drawn again while h is above lambda. The paper sets no limit of tries."""
    (B, Sigma, _), (mu, Sigma_i) = gamma, moments_of_w(X, E, gamma)
    gain = Sigma @ E @ np.linalg.inv(Sigma_i)
    eta, root = X @ B + (w - mu) @ gain.T, np.linalg.cholesky(Sigma - gain @ E.T @ Sigma)
    z = eta + rng.standard_normal(eta.shape) @ root.T
    k, i = np.nonzero(np.sum(z @ P * z, axis=2) > bounds)
    for _ in range(max_tries // 20):
        tries = eta[k, i] + rng.standard_normal((20, len(k), len(P))) @ root.T
        smooth = np.sum(tries @ P * tries, axis=2) <= bounds[i]
        found = smooth.any(axis=0)
        z[k[found], i[found]] = tries[smooth.argmax(axis=0)[found], found]
        k, i = k[~found], i[~found]
        if not len(k):
            break
    return z, np.sum(z @ P * z, axis=2)


def m_step(w, z, X, E):
    starred = null_space(X.T).T @ z  # z* = U'z
    Sigma = np.tensordot(starred, starred, ((0, 1), (0, 1))) / starred[..., 0].size  # (11)
    B = np.linalg.solve(X.T @ X, X.T @ z.mean(axis=0))  # (12)
    return B, Sigma, np.mean((w - z @ E) ** 2 / np.diag(E.T @ Sigma @ E))  # (13)


def algorithm_1(y, X, E, P, gamma, n_iterations, K, rng, deltas=(0, 0.05, 0.1, 0.2, 0.4)):
    """Yield each iteration's new parameters, and its h."""
    w, h = draw_w(y, X, E, gamma, 2.0 * y - 1, 30, rng), None  # a burn-in
    for iteration in range(1, n_iterations + 1):
        w = draw_w(y, X, E, gamma, w[-1], K, rng)
        bounds = np.full(len(y), np.inf)
        if iteration > 2:
            lambdas = np.quantile(h, 1 - np.array(deltas), axis=0, method="weibull")
            AV = [m_step(w, draw_z(w, X, E, P, gamma, each, rng)[0], X, E)[2] for each in lambdas]
            bounds = lambdas[np.argmin(AV)]  # AV(delta) of (19) is the sigma^2 that delta leads to
        z, h = draw_z(w, X, E, P, gamma, bounds, rng)
        gamma = m_step(w, z, X, E)
        yield gamma, h


def alpha(E, gamma):
    """Equation (14), taken at each time."""
    return gamma[0] @ E / np.sqrt(np.diag(E.T @ gamma[1] @ E))


# %% [markdown]
# On the paper's simulation design, it agrees with `as_published()` up to Monte Carlo error. Both
# start from the same naive values. The last of the runner's iterations only draws at the estimate.

# %%
if __name__ == "__main__":
    table, basis = fp.Simulation(n_subjects=100).sample(seed=1), fp.BSplineBasis(7, knots="even")
    runner = fp.AMCEM.as_published(max_iter=21, process=fp.LatentGaussianProcess(basis))
    fit = runner.fit("y ~ x", table, domain=(0, 1), seed=1, progress=False)

    times, first = np.unique(table["time"]), fit.history.isel(iteration=0)
    y = table.pivot(index="subject", columns="time", values="y").to_numpy()
    X = np.column_stack([np.ones(len(y)), table.groupby("subject")["x"].first()])
    E, P = basis.evaluate(times).T, basis.roughness()
    start = np.zeros((2, 7)), first["covariance_weights"].values, float(first["noise_variance"])
    *_, (gamma, _) = algorithm_1(y, X, E, P, start, 20, 64, np.random.default_rng(1))

    print("effect of x, plain:       ", alpha(E, gamma)[1, ::2].round(2))
    print("effect of x, as_published:", fit.coef(times[::2]).sel(term="x").values.round(2))
    print(f"noise variance: plain {gamma[2]:.2f}, as_published {fit.noise_variance:.2f}")
