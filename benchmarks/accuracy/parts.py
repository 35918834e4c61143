"""A part is a function that gives rows for one table of the page."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import jaxsysid as sid
from jaxsysid.studies.study import Case, Study

Rows = Iterator[list[object]]


class Part(NamedTuple):
    table: str
    name: str
    rows: Callable[[range], Rows]
    seeds: int | None = None
    """Its own number of seeds, which `--seeds` overrides. Without one it takes the 20 that the page speaks of."""


def variant(name: str, alternative: str = "") -> Study:
    study = sid.studies.get(name)
    return dataclasses.replace(study, filter=study.alternatives[alternative]) if alternative else study


def solved(study: Study, seeds: range) -> tuple[list[Case], list, float]:
    """The cases, their answers, and the median processor time for one."""
    cases, answers, seconds = [study.case(seed) for seed in seeds], [], []
    for seed, case in zip(seeds, cases, strict=True):
        start = time.process_time()
        answers.append(study.solve(case, seed))
        seconds.append(time.process_time() - start)
    return cases, answers, float(np.median(seconds))


def rms(values: object, axis: tuple[int, ...] | int | None = None) -> np.ndarray:
    return np.sqrt(np.nanmean(np.square(values), axis=axis))


def verdict(passes: object) -> str:
    return "yes" if passes else "**miss**"
