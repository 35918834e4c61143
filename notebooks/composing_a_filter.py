# %% [markdown]
# # Composing a new filter
#
# The package has no ensemble Kalman filter. It needs one new part: an update that moves the particles towards the
# measurement, in place of weighting them. The prediction, the loop, missing values, banks and gradients come with
# the other parts.

# %%
import jax
import jax.numpy as jnp

import jaxsysid as sid
from jaxsysid.filters import Cloud, Filter, predict, update


class Ensemble(update.Update):
    takes = gives = Cloud

    def __call__(self, belief, measurement, key):
        mean = belief.states.mean(axis=1)
        residuals = jax.vmap(measurement.residual, 1, 1)(belief.states)
        noise, innovation = measurement.noise_factor(mean), residuals.mean(axis=1)
        joint, size = jnp.cov(belief.states, -residuals), len(mean)
        # A missing channel has no residual and no noise. This variance gives it a density of one.
        covariance = joint[size:, size:] + noise @ noise.T + jnp.diag(~measurement.observed / (2 * jnp.pi))
        perturbed = residuals + noise @ jax.random.normal(key, (noise.shape[1], belief.size))
        states = belief.states + joint[:size, size:] @ jnp.linalg.solve(covariance, perturbed)
        log_likelihood = jax.scipy.stats.multivariate_normal.logpdf(innovation, 0 * innovation, covariance)
        return update.Updated(Cloud(states, belief.log_weights), log_likelihood, innovation, covariance)


ensemble = Filter(predict.Sampled(4000), Ensemble())

# %% [markdown]
# On a linear model it must agree with Kalman's filter, also where samples are missing.

# %%
case = sid.studies.get("linear-oscillator").case(seed=0)
model, record = case.model.replace(case.truth), case.record[:300]
record = record.with_outputs(jnp.asarray(record.outputs).at[100:120].set(jnp.nan))

ours, exact = sid.run(ensemble, model, record, key=jax.random.key(0)), sid.run(sid.filters.kalman(), model, record)
off = jnp.abs(ours.mean - exact.mean)[1:] / jnp.sqrt(jnp.diagonal(exact.covariance[1:], axis1=1, axis2=2))
print(f"log-likelihoods {ours.log_likelihood:.1f} and {exact.log_likelihood:.1f}; means within {off.max():.2f} sd")
assert abs(ours.log_likelihood - exact.log_likelihood) < 1.5
assert off.max() < 0.3
