# %% [markdown]
# # A first identification
#
# We shake a simulated oscillator, record its velocity with noise, and recover its two stiffnesses. Jupytext and
# VS Code open this file as a notebook.

# %%
import jax
import numpy as np

import jaxsysid as sid

times = np.arange(1280) / 128
force = sid.excitation.multisine(times, band=(0.5, 6), rms=7, key=jax.random.key(1))
true_model = sid.models.Duffing(
    1.0, 1.0, 158.0, cubic=3e5, measures="velocity", process_noise=0.5, measurement_noise=0.028, initial_state=[0, 0]
)
record = sid.simulate(true_model, sid.Record(force, times=times), key=jax.random.key(2)).record

# %% [markdown]
# The model says what we know, and the ranges say what we do not. A measured record would come from `sid.read`.

# %%
model = true_model.replace({"stiffness": 0.0, "cubic": 0.0})
result = sid.identify(model, record, {"stiffness": (50, 400), "cubic": (1e5, 1e6)})
print(result)

# %% [markdown]
# The residuals should look like white noise, with about 95 % of them in the band.

# %%
result.plot()
