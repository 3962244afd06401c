"""A problem as numpyro's sample sites."""

import jax.numpy as jnp
import numpy as np

from ....optimization.priors import in_order, is_prior, prior_at
from .objective import Objective


def sample_sites(objective: Objective, observed: bool) -> None:
    import numpyro
    import numpyro.distributions as dist

    objective.require_likelihood()
    space = objective.space
    lower = space.names.split(space.lower)
    upper = space.names.split(space.upper)
    params = {}
    for name, spec in in_order(objective.parameters).items():
        params[name] = numpyro.sample(
            name, prior_at(spec, params) if is_prior(spec) else dist.Uniform(lower[name], upper[name])
        )
    means = objective.expected(params)
    solved = jnp.all(jnp.isfinite(jnp.concatenate(means)))
    numpyro.factor("solved", jnp.where(solved, 0.0, -jnp.inf))
    for reports, mean in zip(objective.reports, means, strict=True):
        noise = reports.noise.distribution(
            jnp.where(solved & reports.counted, mean, np.maximum(reports.filled, 1)) if observed else mean,
            reports.noise_values(params),
        )
        values = reports.filled if observed else None
        with numpyro.handlers.scale(scale=np.where(reports.counted, reports.weights, 1.0)):
            numpyro.sample(reports.label, noise.mask(reports.counted), obs=values)
