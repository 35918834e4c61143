"""Rank models by their evidence: the probability of the record, averaged over each model's prior."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxsysid.estimation.results.result import Evidence, Result


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns, with the best model first. It prints as a table."""

    evidence: dict[str, Evidence]
    probabilities: dict[str, float]
    """If the models were equally likely beforehand, and one of them is right."""
    warnings: list[str]

    @property
    def best(self) -> str:
        return next(iter(self.evidence))

    def __repr__(self) -> str:
        width = max(len("model"), *(len(str(name)) for name in self.evidence))
        lines = [f"{'model':{width}}  log evidence  error  probability"] + [
            f"{name!s:{width}}  {one.log:12.2f}  {one.error:5.2f}  {self.probabilities[name]:11.3g}"
            for name, one in self.evidence.items()
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def compare(results: Mapping[str, Result]) -> Comparison:
    """Rank results that `identify` gave for the same record, by name.

    The evidence charges a model for the room in its priors: a range ten times wider costs 2.3 in the logarithm.
    """
    if not isinstance(results, Mapping) or len(results) < 2 or not all(isinstance(r, Result) for r in results.values()):
        raise ValueError('compare takes two or more results by name, as in {"linear": first, "cubic": second}.')
    first, reference = next(iter(results.items()))
    found = {}
    for name, result in results.items():
        if result.evidence is None:
            raise ValueError(
                f'{name!r} has no evidence. Identify it with method="smc", or "auto" and a Gaussian filter.'
            )
        if not np.array_equal(result.fit.measured, reference.fit.measured, equal_nan=True):
            raise ValueError(
                f"{first!r} and {name!r} were identified from different outputs, so they cannot be compared."
            )
        found[name] = result.evidence
    ranked = dict(sorted(found.items(), key=lambda item: -item[1].log))
    (best, top), (second, runner_up) = list(ranked.items())[:2]
    warnings = [f"{best}: {text}" for text in results[best].warnings]
    if top.log - runner_up.log < 2 * np.hypot(top.error, runner_up.error):
        warnings.append(f"{best!r} leads {second!r} by less than the Monte Carlo error allows to be sure of.")
    probabilities = special.softmax([one.log for one in ranked.values()])
    return Comparison(ranked, dict(zip(ranked, probabilities.tolist(), strict=True)), warnings)
