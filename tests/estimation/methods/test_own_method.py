import numpy as np
import pytest
import scipy.special

import jaxsysid as sid
from tests.support import approx, linear_model, linear_record, textbook_kalman

MODEL = linear_model()
RECORD = linear_record(MODEL)
NAME = "state_matrix[1, 0]"
UNKNOWNS = {NAME: sid.priors.Normal(-12, 3, -30, -1)}


class Grid(sid.estimation.Method):
    def __init__(self, count=200, rounds=1):
        self.count, self.rounds = count, rounds

    def search(self, task):
        candidates = sid.estimation.grid(task.ranges, self.count)
        heights = [task.log_likelihood(candidates) for _ in range(self.rounds)][-1]
        return task.result(candidates, heights + task.log_prior(candidates), "A {plain} grid")


def identify(method, **options):
    return sid.identify(MODEL, RECORD, UNKNOWNS, method=method, filter="kalman", **options)


def test_a_users_search_gives_the_posterior_of_a_textbook_filter():
    values = np.linspace(-30, -1, 150)
    heights = [textbook_kalman(MODEL.replace({NAME: value}), RECORD).log_likelihood for value in values]
    weights = scipy.special.softmax(heights - 0.5 * ((values + 12) / 3) ** 2)
    result = identify(Grid())
    assert result.parameters[NAME].mean == approx(weights @ values, rel=1e-3)
    assert result.samples[NAME].std() == approx(np.sqrt(weights @ (values - weights @ values) ** 2), rel=0.02)
    assert result.method.startswith("A {plain} grid, kalman filter")
    assert len(result.rounds) == 1
    assert "effective draw" in identify(Grid(6)).warnings[0]


def test_a_users_search_resumes_and_runs_in_a_batch(tmp_path, banks_run):
    whole = identify(Grid(rounds=3), checkpoint=tmp_path / "search.npz")
    assert identify(Grid(rounds=3), checkpoint=tmp_path / "search.npz").parameters == whole.parameters
    assert banks_run == [True] * 4 + [False] * 2
    batch = sid.identify_many(MODEL, [RECORD, RECORD[:30]], UNKNOWNS, method=Grid(), filter="kalman")
    assert batch.results[0].parameters[NAME].mean == approx(whole.parameters[NAME].mean, rel=1e-9)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda task: task.log_likelihood({"mass": [1.0]}), "exactly these names"),
        (lambda task: task.log_prior({NAME: -9.0}), "one value for each candidate"),
        (lambda task: task.result({NAME: [-9.0, -8.0]}, [0.0, np.nan], "Mine"), "with no NaN"),
        (lambda task: task.result({NAME: [-9.0, -8.0]}, [0.0], "Mine"), "must be 2 numbers"),
    ],
)
def test_a_wrong_request_is_named(ask, message):
    class Wrong(sid.estimation.Method):
        def search(self, task):
            assert task.log_prior({NAME: [0.0]})[0] == -np.inf
            return ask(task)

    with pytest.raises(ValueError, match=message):
        identify(Wrong())


def test_the_built_in_methods_are_methods_and_the_base_is_abstract():
    for kind in (sid.estimation.Bank, sid.estimation.SMC, sid.estimation.Gradient, sid.estimation.Augmented):
        assert isinstance(kind(), sid.estimation.Method)
    with pytest.raises(TypeError, match="abstract"):
        sid.estimation.Method()
