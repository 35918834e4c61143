"""One record of each study. `benchmarks/studies.py` judges them over twenty."""

import dataclasses

import pytest

import jaxsysid as sid
from jaxsysid.studies.judging import maximum_likelihood


@pytest.mark.parametrize("name", sid.studies.names())
def test_estimate_agrees_with_maximum_likelihood_and_the_truth(name):
    study = sid.studies.get(name)
    study = dataclasses.replace(study, duration=study.duration / 2)
    case = study.case(0)
    assert all(case.model.parameters()[unknown] != value for unknown, value in case.truth.items())
    result = study.solve(case)
    reference = maximum_likelihood(case, result)
    for unknown, truth in case.truth.items():
        found = result.parameters[unknown]
        assert abs(found.mean - reference[unknown]) < found.sd < 0.1 * truth
        assert abs(found.mean - truth) < 3.5 * found.sd
