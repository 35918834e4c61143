# %% [markdown]
# # Flutter
#
# Four accelerometers on a wing, and no measured force. Two modes approach each other while the second loses its
# damping, which passes 1 % at 203 s. First we find the modes in the steady first minute.

# %%
import jaxsysid as sid

record = sid.studies.get("flutter").case(seed=0).record
steady = round(60 / record.dt)
found = sid.modes(record[:steady], band=(2, 10))
print(found)
found.plot()

# %% [markdown]
# The tracker then takes the record block by block, as it would come from a test, and gives the probability that each
# damping ratio is under the limit.

# %%
stream, block = sid.estimation.ModalTracker(limit=0.01).stream(found), round(20 / record.dt)
for first in range(steady, len(record) - block + 1, block):
    track = stream.feed(record[first : first + block])
    band, under = track.bands["mode2.damping_ratio"], track.probabilities["mode2.damping_ratio"]
    alarms = "".join(f", alarm at {alarm.time:.0f} s" for alarm in track.alarms)
    print(f"{track.times[-1]:3.0f} s: damping {band.estimate[-1]:.1%}, under the limit with {under[-1]:.0%}{alarms}")

# %% [markdown]
# The last block:

# %%
track.plot()
