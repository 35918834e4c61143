"""The default fit on records whose structure, law, test, noises and flaw are all drawn at random."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxsysid as sid
from benchmarks.accuracy.parts import Part, Rows, rms, verdict
from benchmarks.judge.drawing import FLAWS, Drawn, drawn

FIRST_SEED, RECORDS = 30_000, 300
# In reported sd: the most for the RMS error, and for any one error that no warning explains.
_RMS, _WORST = 1.25, 4.5
# A lacking law matters if it moves an estimate by this many sd, or leaves this much error in the free run.
_MOVES, _LEAVES = 3, 0.05
_NAMED = 0.9


class Trial(NamedTuple):
    errors: list[float]
    """In reported sd."""
    lacks: str | None
    matters: bool
    says_lacking: bool
    """Whether a warning says that the model lacks something."""
    names_law: bool
    invents: bool
    """A flaw that is not there."""


def trial(case: Drawn, result: sid.Result) -> Trial:
    errors = [(result.parameters[name].mean - truth) / result.parameters[name].sd for name, truth in case.truth.items()]
    matters = bool(max(map(abs, errors)) > _MOVES or max(result.free_run.values()) > _LEAVES)
    said = [warning for warning in result.warnings if "model lacks" in warning]
    names_law = any(str(case.lacks) in warning for warning in said)
    invents = any(repair.kind not in FLAWS.get(case.flaw, ()) for repair in result.repairs)
    return Trial(errors, case.lacks, matters, bool(said), names_law, invents)


def trials(seeds: Iterable[int]) -> list[Trial]:
    cases = map(drawn, seeds)
    return [trial(case, sid.identify(case.model, case.record, case.unknowns, progress=False)) for case in cases]


def findings(found: Sequence[Trial]) -> list[tuple[str, str, bool | None]]:
    """Each with its figure, and whether it passes. Some have no rule."""
    right, lacking = [one for one in found if not one.lacks], [one for one in found if one.lacks and one.matters]
    errors = np.concatenate([one.errors for one in right])
    silent = sum(max(map(abs, one.errors)) > _WORST and not (one.lacks and one.says_lacking) for one in found)

    def count(some: Sequence[Trial], field: str) -> tuple[str, int]:
        total = sum(getattr(one, field) for one in some)
        return f"{total} of {len(some)}", total

    said, invented = count(lacking, "says_lacking"), count([one for one in found if one.lacks], "invents")
    return [
        (f"RMS error of the {len(right)} right models", f"{rms(errors):.2f} sd", bool(rms(errors) < _RMS)),
        ("their worst error", f"{np.abs(errors).max():.1f} sd", bool(np.abs(errors).max() < _WORST)),
        ("right models that are said to lack something", count(right, "says_lacking")[0], None),
        ("right models with a repair that is false", count(right, "invents")[0], None),
        ("a law is lacking and matters, and a warning says so", said[0], said[1] >= _NAMED * len(lacking)),
        ("and names that law", count(lacking, "names_law")[0], None),
        ("a law is lacking, and a flaw is invented", invented[0], not invented[1]),
        (
            f"records with an error over {_WORST} sd and no warning of its cause",
            f"{silent} of {len(found)}",
            not silent,
        ),
    ]


def rows(first: int, seeds: range) -> Rows:
    for words, figure, passes in findings(trials(first + seed for seed in seeds)):
        yield [words, figure, "" if passes is None else verdict(passes)]


PARTS = [Part("drawn", "drawn", partial(rows, FIRST_SEED), RECORDS)]
