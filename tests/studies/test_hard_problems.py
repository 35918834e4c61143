"""One short record of each study of states or drift. `benchmarks/accuracy` judges them over twenty."""

import dataclasses

import numpy as np
import pytest

import jaxsysid as sid


def solved(name, share, alternatives=(), seed=0, **changes):
    study = sid.studies.get(name)
    study = dataclasses.replace(study, duration=share * study.duration, **changes)
    case = study.case(seed)
    filters = [study.alternatives[label] if label else study.filter for label in alternatives or [""]]
    return case, *(dataclasses.replace(study, filter=filter).solve(case).online for filter in filters)


def rms(bands, paths, first=1):
    return np.sqrt(np.mean([(bands[name].estimate - path)[first:] ** 2 for name, path in paths.items()]))


def held(bands, paths):
    return np.mean([(bands[name].low < path) & (path < bands[name].high) for name, path in paths.items()])


@pytest.mark.slow
def test_the_chains_means_are_nearer_kalmans_than_the_plain_filters():
    _, ours, plain, exact = solved("five-mass-chain", 0.4, ["", "plain", "kalman"])
    means = {name: band.estimate for name, band in exact.items()}
    assert rms(ours, means) < 0.8 * rms(plain, means)


@pytest.mark.slow
def test_the_isolated_building_beats_ten_times_the_particles():
    # On one short record the gain can be under the filters' own Monte Carlo error.
    runs = [solved("isolated-building", 0.3, ["", "plain"], seed) for seed in range(4)]
    assert np.mean([rms(ours, case.paths) / rms(plain, case.paths) for case, ours, plain in runs]) < 1
    assert min(held(ours, case.paths) for case, ours, _ in runs) > 0.85


@pytest.mark.parametrize("alternative", ["", "guided"])
@pytest.mark.slow
def test_the_kernel_keeps_track_of_lorenz(alternative):
    case, ours = solved("lorenz", 1, [alternative])
    assert rms(ours, {name: case.paths[name] for name in "yz"}, first=10) < 1.2


@pytest.mark.slow
def test_drifting_hysteresis_stays_in_its_bands():
    case, ours = solved("drifting-hysteresis", 0.5)
    assert held(ours, case.paths) > 0.85
    assert np.median(ours["alpha"].sd / ours["alpha"].estimate) < 0.1
