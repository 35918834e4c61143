"""Default fits of one Duffing record after another, in a process that has compiled its programs."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax

import jaxsysid as sid

_SAMPLES, _RECORDS = 1000, 17


def fits() -> Callable[[], float]:
    """Each call fits a new record, and gives the share of its time that was spent outside compiled programs."""
    from jaxsysid.machine import sharing

    study, inside, run = sid.studies.get("duffing"), [0.0], jax.stages.Compiled.__call__
    records = itertools.cycle([study.case(seed).record[:_SAMPLES] for seed in range(_RECORDS)])
    model = sid.models.Duffing(1.0, 1.0, measures="velocity", process_noise=0.5, measurement_noise=0.028)

    def timed(*arguments: Any) -> Any:
        start = time.process_time()
        found = jax.block_until_ready(run(*arguments))
        inside[0] += time.process_time() - start
        return found

    # One program at a time, or the clock would count a second one twice.
    jax.stages.Compiled.__call__, sharing.cores = timed, lambda: 1

    def fit() -> float:
        inside[0], start = 0.0, time.process_time()
        sid.identify(model, next(records), {"stiffness": (50, 400), "cubic": (1e5, 1e6)})
        return 1 - inside[0] / (time.process_time() - start)

    fit()
    return fit
