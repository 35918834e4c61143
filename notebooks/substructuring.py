# %% [markdown]
# # Substructuring
#
# Four linear storeys stand on a hysteretic isolator, and only the slab and the roof have accelerometers. We want the
# isolator's motion and force. Naming the isolator puts the particles there, and leaves the rest to a Kalman filter.

# %%
import jax
import numpy as np

import jaxsysid as sid
from jaxsysid.models.elements import Hysteresis
from jaxsysid.models.sensors import Acceleration

building = sid.models.shear_building(
    masses=[2e4] * 5,
    stiffness=[2e6] + [4e7] * 4,
    damping=[4e4] * 5,
    sensors=[Acceleration("floor1"), Acceleration("floor5")],
    elements={"isolator": Hysteresis("ground", "floor1", alpha=1.8e7, beta=100, gamma=100)},
    process_noise=400,
    measurement_noise=0.05,
)
times, keys = np.arange(600) * 0.01, jax.random.split(jax.random.key(0), 3)
ground = sid.excitation.band_limited_noise(times, band=(0.3, 8), rms=1.5, key=keys[0])
drive = sid.Record(ground, times=times, input_units=["m/s²"])
truth = sid.simulate(building, drive, key=keys[1])

# %% [markdown]
# The bootstrap filter has to cover all eleven states with its particles. We give it ten times as many.

# %%
scheme = sid.schemes.RungeKutta(2)
filters = {
    "Rao-Blackwellised, 100 particles": sid.filters.rao_blackwellised(100, "isolator", scheme=scheme),
    "bootstrap, 1000 particles": sid.filters.bootstrap(1000, scheme=scheme),
}
runs = {name: sid.run(filter, building, truth.record, key=keys[2]) for name, filter in filters.items()}
for name, run in runs.items():
    error = np.sqrt(np.mean((run.mean[:, 0] - truth.states[:, 0]) ** 2))
    print(f"{name}: isolator error {1e3 * error:.2f} mm, log-likelihood {run.log_likelihood:.0f}")

# %%
sid.plots.hysteresis(building, truth.record, "isolator", states=runs["Rao-Blackwellised, 100 particles"].mean)
