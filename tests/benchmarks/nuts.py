"""The same model under NumPyro's NUTS: rank 4 on 8 B-splines, 2 chains of 1,000 + 1,000 at once."""

import time

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import fpmodel as fp

N_BASIS, RANK, N_CHAINS = 8, 4, 2


def sample(madras):
    """Seconds taken, compiling included, and the posterior mean of the noise variance."""
    numpyro.set_host_device_count(N_CHAINS)
    import jax

    subjects, ids = pd.factorize(madras["id"])
    months, first = madras["month"].to_numpy(), madras.groupby(subjects).first()
    design = np.column_stack([np.ones(len(ids)), first.age, first.gender, first.age * first.gender])
    values = fp.BSplineBasis(N_BASIS).evaluate(np.linspace(0, 1, 12))
    signs = 2 * madras["y"].to_numpy() - 1

    def normal(name, *shape):
        return numpyro.sample(name, dist.Normal().expand(shape))

    def model():
        loadings = values @ normal("factor", N_BASIS, RANK)
        curves = 2 * design @ normal("coef", 4, N_BASIS) @ values.T
        curves += normal("scores", len(ids), RANK) @ loadings.T
        sd = numpyro.sample("sd", dist.HalfNormal()) * jax.numpy.linalg.norm(loadings, axis=1)
        z = signs * (curves / sd)[subjects, months]
        numpyro.factor("outcomes", jax.scipy.special.log_ndtr(z).sum())

    began = time.perf_counter()
    settings = {"num_warmup": 1000, "num_samples": 1000, "num_chains": N_CHAINS}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **settings, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    noise_variance = float((mcmc.get_samples()["sd"] ** 2).mean())
    return time.perf_counter() - began, noise_variance
