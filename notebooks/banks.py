# %% [markdown]
# # Banks and global iteration
#
# A bank runs one filter for each candidate value, as one compiled program. Each candidate's weight is its share of
# the likelihood so far, so the weights gather on the truth as the record goes by.

# %%
import jax
import numpy as np

import jaxsysid as sid

case, key = sid.studies.get("duffing").case(seed=0), jax.random.key(0)
filter = sid.filters.optimal(500, scheme=sid.schemes.ItoTaylor())
candidates = {"cubic": np.linspace(2e5, 5e5, 16)}

bank = sid.run_bank(filter, case.model, candidates, case.record, key=key)
print(f"weighted mean {bank.weights @ candidates['cubic']:.4g}, truth {case.truth['cubic']:.4g}")
sid.plots.weights(bank, case.record, candidates)

# %% [markdown]
# One bank is only as fine as its grid. Global iteration runs the record again on candidates drawn closer together,
# until they span the posterior and no less. The interval includes the particles' own noise.

# %%
result = sid.identify(case.model, case.record, {"cubic": (1e5, 1e6)}, method="bank", filter=filter, key=key)
print(result)
sid.plots.rounds(result)
