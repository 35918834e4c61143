"""From the flaws that a search estimates to the repairs that a result lists."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsysid.estimation.problem.flaws import ALL, TONE, Flaw, Kind, flaws_among, origin
from jaxsysid.estimation.results.repair import Repair
from jaxsysid.records.record import Record

Draws = Mapping[str, np.ndarray]


def _delays(draws: Draws, record: Record) -> list[Repair]:
    """Each output's own, with that which they share."""
    found = []
    for channel, name in enumerate(record.output_names):
        own = [draws[flaw.name] for flaw in (Flaw(Kind.DELAY, ALL), Flaw(Kind.DELAY, channel)) if flaw.name in draws]
        found += [Repair("delay", name, float(np.mean(sum(own))), float(np.std(sum(own))))] if own else []
    return found


def _repair(flaw: Flaw, draws: Draws, signs: frozenset[Flaw], records: Sequence[Record]) -> Repair:
    record = records[flaw.record]
    details: dict[str, float] = {"input": flaw.channel} if flaw.on_input else {}
    name = (record.input_names if flaw.on_input else record.output_names)[flaw.channel]
    sign = -1 if Flaw(Kind.SIGN, flaw.channel, on_input=flaw.on_input) in signs else 1
    own = np.array([-1.0]) if flaw in signs else draws[flaw.name]
    details |= {"record": flaw.record} if len(records) > 1 and flaw.record != ALL else {}
    if flaw.kind in (Kind.DRIFT, Kind.TONE):
        details |= {"origin": origin(record)}
    if flaw.kind is Kind.TONE:
        cosine, sine = (sign * draws[flaw._replace(kind=kind).name].mean() for kind in TONE[1:])
        details |= {"amplitude": float(np.hypot(cosine, sine)), "phase": float(np.arctan2(cosine, sine))}
    own = sign * own if flaw.kind in (Kind.OFFSET, Kind.DRIFT) else own
    return Repair(flaw.reported, name, float(own.mean()), float(own.std()), details)


def repairs_of(draws: Draws, signs: frozenset[Flaw], records: Sequence[Record]) -> list[Repair]:
    """The draws are of channels whose `signs` were turned, and the repairs of the channels as recorded."""
    others = [
        flaw for flaw in flaws_among(draws) if flaw.kind not in TONE[1:] and (flaw.on_input or flaw.kind != Kind.DELAY)
    ]
    turned, rest = ([_repair(flaw, draws, signs, records) for flaw in some] for some in (sorted(signs), others))
    return turned + _delays(draws, records[0]) + rest
