"""From the flaws that a search estimates to the repairs that a result lists."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsysid.estimation.problem.flaws import ALL, TONE, Flaw, flaws_among, origin
from jaxsysid.estimation.results.repair import Repair
from jaxsysid.records.record import Record

Draws = Mapping[str, np.ndarray]


def _delays(draws: Draws, record: Record) -> list[Repair]:
    found = []
    for channel, name in enumerate(record.output_names):
        own = [draws[flaw.name] for flaw in (Flaw("delay", ALL), Flaw("delay", channel)) if flaw.name in draws]
        found += [Repair("delay", name, float(np.mean(sum(own))), float(np.std(sum(own))))] if own else []
    return found


def repairs_of(draws: Draws, signs: frozenset[Flaw], records: Sequence[Record]) -> list[Repair]:
    """The draws are of channels whose `signs` were turned, and the repairs of the channels as recorded."""
    found = _delays(draws, records[0])
    for flaw in [*sorted(signs), *flaws_among(draws)]:
        if flaw.kind in ("delay", *TONE[1:]):
            continue
        record = records[flaw.record]
        details: dict[str, float] = {"input": flaw.channel} if flaw.on_input else {}
        name = (record.input_names if flaw.on_input else record.output_names)[flaw.channel]
        sign = -1 if Flaw("input_sign" if flaw.on_input else "sign", flaw.channel) in signs else 1
        own = np.array([-1.0]) if flaw in signs else draws[flaw.name]
        details |= {"record": flaw.record} if len(records) > 1 and flaw.record != ALL else {}
        if flaw.kind.endswith(("drift", TONE[0])):
            details |= {"origin": origin(record)}
        if flaw.kind == TONE[0]:
            cosine, sine = (sign * draws[flaw._replace(kind=kind).name].mean() for kind in TONE[1:])
            details |= {"amplitude": float(np.hypot(cosine, sine)), "phase": float(np.arctan2(cosine, sine))}
        own = sign * own if flaw.kind.endswith(("offset", "drift")) else own
        kind = "tone" if flaw.kind == TONE[0] else flaw.kind
        found.append(Repair(kind, name, float(own.mean()), float(own.std()), details))
    return sorted(found, key=lambda repair: not repair.kind.endswith("sign"))
