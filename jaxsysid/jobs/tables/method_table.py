"""From a job's `[method]` and `[walks]` tables to the arguments of `identify` and `track`."""

from typing import Any

import jax

from jaxsysid._messages import check_count, unknown_name
from jaxsysid.estimation.methods.augmented.augmented import Augmented
from jaxsysid.estimation.methods.named import METHODS, chosen_method
from jaxsysid.estimation.space.patterns import is_pattern, over_names
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.estimation.space.walks import walk_over
from jaxsysid.filters import named
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.online_noise import OnlineNoise
from jaxsysid.jobs.table_checks import NUMBER, checked, flattened
from jaxsysid.models import Walk
from jaxsysid.schemes import EulerMaruyama, Heun, ItoTaylor, Magnus, RungeKutta

_FILTER = {
    "filter": str,
    "particles": int,
    "block": int,
    "sampled": (list, str),
    "scheme": str,
    "substeps": int,
    "forgetting": NUMBER,
}
_COMMON = {"seed": int, "precision": str, **_FILTER}
_FITTING = {"fit": str, "repairs": bool, "band": list}
_SEARCHING = {"kind": str, "per_record": (list, str), **_COMMON, **_FITTING}
_BANK = {"candidates": int, "rounds": int, "extend": bool}
_SEARCHES = {
    "auto": {},
    "bank": _BANK,
    "gradient": {"starts": int, "steps": int, "maximise": str},
    "smc": {"candidates": int, "moves": int},
    "augmented": {"passes": int, "replicates": int},
}
_TRACKING = {"changes": int, "replicates": int}
_WALK = {"start": NUMBER, "sd": NUMBER, "intensity": NUMBER, "half_life": NUMBER, "log": bool, "adaptive": bool}
_SCHEMES = {
    "runge_kutta": RungeKutta,
    "ito_taylor": ItoTaylor,
    "heun": Heun,
    "euler_maruyama": EulerMaruyama,
    "magnus": Magnus,
}


def _filter(table: dict[str, Any]) -> Filter | None:
    settings = {key: table[key] for key in ("particles", "block", "sampled") if key in table}
    name = table.get(
        "filter", "rao_blackwellised" if "sampled" in table else "optimal" if "particles" in table else "extended"
    )
    scheme = table.get("scheme", "magnus" if name in ("ltl", "mtrl") else "runge_kutta")
    if scheme not in _SCHEMES:
        raise unknown_name("scheme", scheme, _SCHEMES)
    if "scheme" in table or "substeps" in table:
        settings["scheme"] = _SCHEMES[scheme](**{key: table[key] for key in table.keys() & {"substeps"}})
    if "forgetting" in table:
        settings["noise"] = OnlineNoise(table["forgetting"])
    return named.build(name, **settings) if table.keys() & _FILTER else None


def _common(table: dict[str, Any]) -> dict[str, Any]:
    check_count("seed", table.get("seed", 0), 0)
    return {
        "filter": _filter(table),
        "key": jax.random.key(table.get("seed", 0)),
        "precision": table.get("precision", "float64"),
    }


def walks_of(table: dict[str, Any], ranges: dict[str, Range]) -> dict[str, Walk]:
    """What a walk leaves out comes from its unknown's range."""
    settings: dict[str, dict[str, Any]] = {}
    for path, value in flattened(table).items():
        name, _, key = path.rpartition(".")
        if name not in ranges and not is_pattern(name):
            raise unknown_name("unknown in [walks]:", name or key, ranges)
        settings.setdefault(name, {})[key] = value
    walks = {}
    for name, given in over_names(settings, ranges, "unknown in [walks]").items():
        span, given = ranges[name], checked(f"[walks.{name}]", given, _WALK)
        if given.get("log") and span.low <= 0:
            raise ValueError(f"{name} cannot walk in the logarithm: its range does not stay above zero.")
        walks[name] = Walk(**vars(walk_over(span, given.get("log"))) | given)
    return walks


def identify_options(table: dict[str, Any], walks: dict[str, Walk]) -> dict[str, Any]:
    kind = table.get("kind", "auto")
    if not isinstance(kind, str) or kind not in METHODS:
        raise unknown_name("method", kind, METHODS)
    table = checked(f"[method] of the kind {kind}", table, _SEARCHING | _SEARCHES[kind])
    settings = {key: table[key] for key in _SEARCHES[kind] if key in table}
    if walks and METHODS[kind] is not Augmented:
        raise ValueError('[walks] is for jaxsysid track, or for kind = "augmented" in [method].')
    method, fitting = METHODS[kind](**settings, **{"walks": walks} if walks else {}), table.keys() & _FITTING
    options = {key: table[key] for key in fitting}
    chosen_method(method, None, **options)  # So that a batch refuses a mistake once, and not for each record.
    return _common(table) | options | {"method": method} | {key: table[key] for key in table.keys() & {"per_record"}}


def track_options(table: dict[str, Any]) -> dict[str, Any]:
    table = checked("[method] for tracking", table, {"kind": str, **_TRACKING, **_COMMON})
    if table.get("kind", "auto") not in ("auto", "augmented"):
        raise ValueError(f'Tracking has the kinds "auto" and "augmented"; received {table["kind"]!r}.')
    return _common(table) | {key: table[key] for key in table.keys() & _TRACKING}
