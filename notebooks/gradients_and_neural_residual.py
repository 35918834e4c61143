# %% [markdown]
# # Gradients and a neural residual
#
# A filter's log-likelihood is a JAX function of the model, so `jax.grad` gives its slope in any parameter.

# %%
import jax
import numpy as np
from matplotlib import pyplot

import jaxsysid as sid
from jaxsysid.models.elements import Neural, Spring

known = {"process_noise": 0.05, "measurement_noise": 0.01, "initial_state": [0, 0]}
true_model = sid.models.Duffing(1.0, 1.0, 158.0, cubic=3.45e5, measures="velocity", **known)
times = np.arange(500) / 128
drive = sid.Record(sid.excitation.harmonic(times, amplitude=10, frequency=1.6), times=times)
simulation = sid.simulate(true_model, drive, key=jax.random.key(0))
filter = sid.filters.extended(scheme=sid.schemes.RungeKutta(1))


@jax.jit
@jax.grad
def slope(cubic):
    return sid.run(filter, true_model.replace({"cubic": cubic}), simulation.record, keep=()).log_likelihood


print(f"slope below the truth {slope(3e5):.2g}, above it {slope(4e5):.2g}")

# %% [markdown]
# Now suppose that we know only the linear spring. A small network stands for whatever force is missing, and is
# trained through the filter, from the velocity alone.

# %%
elements = {
    "spring": Spring("ground", "mass", 158.0, 1.0),
    "residual": Neural("ground", "mass", extension=0.03, force=10.0, width=6),
}
model = sid.models.Structure({"mass": 1.0}, elements, [sid.models.sensors.Velocity("mass")], forces="mass", **known)
trained = sid.train(model, simulation.record, "residual.network", filter=filter, steps=200)
print(f"log-likelihood from {trained.log_likelihood[0]:.0f} to {trained.log_likelihood[-1]:.0f}")

# %% [markdown]
# Within the range of motion that the record covers, the network has found the cubic spring.

# %%
reach = np.linspace(simulation.states[:, 0].min(), simulation.states[:, 0].max(), 15)
learnt = [-trained.model.drift(0.0, np.array([x, 0.0]), np.zeros(1))[1] - 158 * x for x in reach]
figure, axes = pyplot.subplots()
axes.plot(reach, 3.45e5 * reach**3, label="truth")
axes.plot(reach, learnt, "o", label="network")
axes.set(xlabel="displacement (m)", ylabel="missing force (N)")
axes.legend()
