"""The default posterior of a yes/no fit, written from the manual as a NumPyro model.

It takes from the fit only the design, the basis and the prior's settings. All of it is non-centred.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

jax.config.update("jax_enable_x64", True)


def model(problem, times):
    panel, prior, size = problem.panel, problem.prior, problem.n_basis
    visits, points = np.unique(panel.times, return_inverse=True)
    values, (_, at_bins, shares) = problem.process.basis.evaluate(visits), problem.bins
    shown = problem.process.basis.evaluate(times)

    def normal(name, *shape):
        return numpyro.sample(name, dist.Normal().expand(shape))

    # Bartlett's decomposition of a Wishart.
    freedom = prior.strength + size + 1 - np.arange(size)
    triangle = jnp.diag(jnp.sqrt(numpyro.sample("squares", dist.Chi2(freedom))))
    triangle = triangle.at[np.tril_indices(size, -1)].set(normal("below", size * (size - 1) // 2))
    root = np.linalg.cholesky(prior.on_covariance.kernels[0])
    factor = jax.scipy.linalg.solve_triangular(triangle, root.T, lower=True).T
    factor /= jnp.exp(shares @ jnp.log(jnp.sum((at_bins @ factor) ** 2, axis=1)) / 2)
    share = numpyro.sample("noise_share", dist.Beta(2, 2))
    noise, rows = numpyro.deterministic("noise_variance", share / (1 - share)), []
    for group in prior.on_curves.groups:
        law = dist.Exponential(np.sqrt(prior.coef_penalty * group.usual_weights))
        sds = numpyro.sample(f"{group.kind}_sds", law.expand(group.weights.shape))
        base, *forms = (
            np.diag(group.axes.T @ each @ group.axes) for each in [group.base, *group.forms]
        )
        precisions = base + sds**-2 @ np.array(forms).clip(0)
        rows.append(normal(group.kind, *group.places.shape) / jnp.sqrt(precisions) @ group.axes.T)
    coef = jnp.concatenate(rows) * jnp.sqrt(1 + noise)
    weights = panel.design @ coef + normal("effects", panel.n_subjects, size) @ factor.T

    def standardized(values):
        return values.T / jnp.linalg.norm(values @ factor, axis=1)

    latent = (weights @ standardized(values))[panel.owners(), points] / jnp.sqrt(noise)
    numpyro.factor("y", jax.scipy.special.log_ndtr((2 * panel.outcomes - 1) * latent).sum())
    numpyro.deterministic("coef", panel.layout.transform @ coef @ standardized(shown))
    loadings = factor.T @ standardized(shown)
    numpyro.deterministic("correlation", loadings[:, 0] @ loadings[:, 1:])


def sample(problem, times, chains, draws, tune):
    """(chain, draw, ...) arrays by name, and the CPU seconds. Compiling is left out."""
    kernel = numpyro.infer.NUTS(
        lambda: model(problem, times), init_strategy=numpyro.infer.init_to_median
    )
    found, seconds = [], []

    @jax.jit
    def chain(key):
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=tune, num_samples=draws, progress_bar=False)
        mcmc.run(key, extra_fields=["diverging", "num_steps"])
        return mcmc.get_samples() | mcmc.get_extra_fields()

    compiled = chain.lower(jax.random.PRNGKey(0)).compile()
    for index in range(chains):
        began = time.process_time()
        found.append(jax.block_until_ready(compiled(jax.random.PRNGKey(index))))
        seconds.append(time.process_time() - began)
    names = "coef", "noise_variance", "correlation", "diverging", "num_steps"
    return {name: np.array([each[name] for each in found]) for name in names}, sum(seconds)
