"""The studies whose parameters are known, and whose question is the motion."""

import dataclasses
from functools import partial

import jax
import numpy as np

import jaxsysid as sid
from benchmarks.accuracy.changing import filter_words, followed
from benchmarks.accuracy.parts import Part, Rows, rms, variant
from jaxsysid.studies.states import StateStudy

STUDIES = [name for name in sid.studies.names() if isinstance(sid.studies.get(name), StateStudy)]


def motion(name: str, alternative: str, seeds: range) -> Rows:
    study = variant(name, alternative)
    estimate, truth, cells = followed(study, seeds)
    # For `lorenz`, the hidden states after the first 5 s.
    errors = (estimate - truth)[:, 1:, 10:] if name == "lorenz" else estimate - truth
    words = filter_words(study) + ", kernel" * (name == "lorenz" and not alternative)
    yield [f"`{name}`", words, float(np.median(rms(errors, (1, 2)))), *cells]


def variances(run: sid.filters.Run) -> np.ndarray:
    """After the first sample, at which the state is known."""
    return np.diagonal(np.asarray(run.covariance), axis1=-2, axis2=-1)[..., 1:, :]


def scatter(name: str, alternative: str, particles: int, seeds: range) -> Rows:
    """Many runs on one record."""
    study = variant(name, alternative)
    case, predict = study.case(0), dataclasses.replace(study.filter.predict, particles=particles)
    study = dataclasses.replace(study, filter=dataclasses.replace(study.filter, predict=predict))
    runs = sid.run_replicates(study.filter, case.model, case.record, key=jax.random.key(0), replicates=len(seeds)).runs
    between = np.var(np.asarray(runs.mean)[:, 1:], axis=0, ddof=1) / np.nanmean(variances(runs), 0)
    off: list[object] = ["", ""]
    if "kalman" in study.alternatives:
        exact = sid.run(sid.filters.kalman(), case.model, case.record)
        by_mean = (runs.mean - exact.mean)[:, 1:] / np.sqrt(variances(exact))
        off = [float(rms(by_mean)), float(100 * rms(variances(runs) / variances(exact) - 1))]
    yield [f"`{name}`", filter_words(study), float(np.mean(between)), *off]


PARTS = [
    *(
        Part("states", f"{name}:{other or 'own'}", partial(motion, name, other))
        for name in STUDIES
        for other in ("", *sid.studies.get(name).alternatives)
    ),
    *(
        Part("scatter", f"{name}:{other or 'own'}:{count}", partial(scatter, name, other, count))
        for name, other, count in (
            ("five-mass-chain", "plain", 500),
            *(("five-mass-chain", "", count) for count in (500, 2000, 8000)),
            ("nonlinear-link-states", "plain", 500),
            ("nonlinear-link-states", "", 500),
        )
    ),
]
