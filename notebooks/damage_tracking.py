# %% [markdown]
# # Damage tracking
#
# The stiffness of this oscillator falls from 6 to 3.75 at 10 s. `track` is told only a range for each parameter.

# %%
import jaxsysid as sid

case = sid.studies.get("damaged-duffing").case(seed=0)
track = sid.track(case.model, case.record, {"stiffness": (1, 20), "damping": (0.2, 3), "cubic": (0.5, 8)})
print(track)

# %% [markdown]
# Each change has a time, an interval for that time, and the size of each parameter's jump with its standard
# deviation. The bands have the change in place; the online estimate is what a causal filter knew at each moment.

# %%
(change,) = track.changes
print(f"between {change.earliest:.2f} and {change.latest:.2f} s, by {change.sizes['stiffness'][0]:.2f}")
track.plot()
