"""Where to seek the level and the spectrum of an input that nobody measured, judged from the records."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsysid.estimation.problem import scales
from jaxsysid.estimation.space.unknowns import Range, Unknowns, checked_ranges
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.checks import check_outputs
from jaxsysid.models.queries.contacts import sliding
from jaxsysid.models.queries.interfaces import assembled
from jaxsysid.models.wrappers.unmeasured import latent_in
from jaxsysid.records.record import Record
from jaxsysid.schemes.pairing import paired

# Beside the size at which a slow input alone would give an output its RMS. At resonance far less will do.
_LEVELS = 1e-3, 30.0
# A search lowers these where the record asks for it.
_SHAPES = {"width": (0.01, 1.0), "tilt": (0.01, 30.0)}


def _sought(low: float, high: float) -> Range:
    return Range(float(low), float(high), automatic=True, in_logs=True)


def with_latent_ranges(
    model: Model, records: Sequence[Record], unknowns: Mapping[str, Any]
) -> tuple[Model, Mapping[str, Any]]:
    """The unknowns with every term of an unmeasured input that has no value and no range; and a model to match."""
    if not (latent := latent_in(model)):
        return model, unknowns
    given = checked_ranges(unknowns) if unknowns or not isinstance(unknowns, Mapping) else {}
    structure, record = assembled(model._system()), max(records, key=len)
    if len(record) < 8:
        raise ValueError(f"A record of {len(record)} samples cannot show an unmeasured input.")
    # On a lone mass, process noise would be a second name for the same force.
    if structure and structure._coordinate_count == 1 and structure.process_noise is None:
        model = model if "process_noise" in given else model.replace({"process_noise": 0.0})
    highest = 0.5 / max(float(np.median(one._steps)) for one in records)
    spans = {"frequency": (2 * highest / len(record), highest), "cutoff": (highest / 100, highest), **_SHAPES}
    found = {name: _sought(*spans.get(name.rpartition(".")[2], _LEVELS)) for name in latent.unset}
    model = model.replace(Unknowns(found | {name: given[name] for name in given.keys() & found}).centre())
    if levels := [name for name in latent.names if f"{name}.level" in found.keys() - given.keys()]:
        slow = {"level": 1.0, "frequency": highest / len(record), "width": 1.0, "tilt": 0.0, "cutoff": highest}
        values = {name: slow[name.rpartition(".")[2]] for name in latent._terms}
        centre = {name: value for name, value in Unknowns(given).centre().items() if "_noise" not in name}
        centre = {name: value for name, value in centre.items() if not name.startswith("initial_")}
        probe, sizes = sliding(model.replace(centre | values)), []
        for one in records:
            own, one = paired(probe, one)
            check_outputs(own, one.sample(0))
            sizes.append(scales.linear_scales(own, one))
        for name in levels:
            if not (size := np.max(sizes, axis=0)[latent.states_of(name).start]) > 0:
                raise ValueError(f"No sensor responds to {name}, so the record shows no level for it.")
            found[f"{name}.level"] = _sought(*np.multiply(size, _LEVELS))
    return model, given | {name: span for name, span in found.items() if name not in given} if found else unknowns
