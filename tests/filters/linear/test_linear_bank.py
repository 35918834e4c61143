import jax
import numpy as np
import pytest
import scipy.linalg

import jaxsysid as sid
from jaxsysid.compiler.platform import as_accelerator
from jaxsysid.filters.candidates import Signals
from jaxsysid.filters.linear import programs
from jaxsysid.filters.linear.bank import LinearBank, Stencil
from jaxsysid.filters.linear.full import full_filter
from jaxsysid.filters.linear.steady import steady_filter
from jaxsysid.filters.linear.system import Columns
from jaxsysid.machine.programs import Static, split
from jaxsysid.numerics.trees import in_working_precision, take
from tests.support import approx, linear_model, linear_record, textbook_kalman

INPUTS = np.random.default_rng(1).normal(size=(333, 1))


def two_modes(squares=(9.0, 30.0), drag=(0.6, 0.2), **changes):
    arguments = {
        "state_matrix": scipy.linalg.block_diag(*([[0, 1], [-k, -c]] for k, c in zip(squares, drag, strict=True))),
        "input_matrix": [[0], [2.0], [0], [-1.0]],
        "output_matrix": [[1.0, 0, 0.5, 0], [0.4, 0.7, 0, -0.3]],
        "process_noise": [[0, 0], [0.8, 0], [0, 0], [0.1, 0.5]],
        "initial_state": [0.2, -0.4, 0.1, 0.0],
        "initial_sd": [0.2, 0.5, 0.1, 0.3],
    }
    return linear_model(**arguments | changes)


def values_of(*models):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(m.parameters() for m in models))


SILENT = {"process_noise": np.zeros((4, 2))}
STEADY = {
    "plain": two_modes(),
    "a known start": two_modes(initial_sd=np.zeros(4)),
    "a vague start": two_modes(initial_sd=np.full(4, 100.0)),
    "no process noise": two_modes(**SILENT),
    "a transient longer than the record": two_modes(drag=(1e-4, 0), process_noise=1e-4 * np.eye(4)[:, 1::2]),
    "undamped": two_modes(drag=(0, 0)),
    "undamped, and no process noise": two_modes(drag=(0, 0), **SILENT),
    "a rigid body": two_modes((0, 30), (0, 0.2)),
    "a rigid body, and no process noise": two_modes((0, 30), (0, 0.2), **SILENT),
    "repeated modes": two_modes((9, 9), (0.6, 0.6)),
    "critical damping": two_modes((9, 9), (6, 6)),
    "a mode far above the sample rate": two_modes((9, 4e6), (0.6, 20)),
}
UNSTEADY = {
    "two free masses, whose place no accelerometer sees": two_modes(
        state_matrix=[[0, 1, 0, 0], [-9, -0.3, 9, 0.3], [0, 0, 0, 1], [3, 0.1, -3, -0.1]],
        output_matrix=[[-9, -0.3, 9, 0.3], [3, 0.1, -3, -0.1]],
    ),
    "a sensor far finer than the kicks, and a known start": two_modes(
        measurement_noise=[3e-8, 1e-7], initial_sd=np.zeros(4)
    ),
}


@pytest.fixture
def kernels(monkeypatch):
    """Those that a bank has run."""
    used, plain = set(), LinearBank._runs
    monkeypatch.setattr(LinearBank, "_runs", lambda bank, kernel, *rest: used.add(kernel) or plain(bank, kernel, *rest))
    return used


@pytest.fixture(params=["in NumPy", "in an accelerator's form"])
def either_library(request):
    with as_accelerator(request.param != "in NumPy"):
        yield


@pytest.mark.parametrize("name", STEADY | UNSTEADY)
def test_the_likelihood_is_a_textbook_filters(name, kernels, either_library):
    model = (STEADY | UNSTEADY)[name]
    record = linear_record(model, INPUTS)
    found = LinearBank(model, record).log_likelihood(values_of(model))
    assert found[0] == approx(textbook_kalman(model, record).log_likelihood, abs=1e-8 if name in STEADY else 1e-6)
    assert kernels == ({steady_filter} if name in STEADY else {steady_filter, full_filter})


def test_units_change_nothing():
    model, units = two_modes(), np.array([1e-6, 1e-3, 1e4, 1e7])
    scaled = model.replace(
        {
            "state_matrix": units[:, None] * model.state_matrix / units,
            "output_matrix": model.output_matrix / units,
            **{
                name: (units * getattr(model, name).T).T
                for name in ("input_matrix", "process_noise", "initial_state", "initial_sd")
            },
        }
    )
    plain, other = LinearBank(model, linear_record(model, INPUTS)).log_likelihood(values_of(model, scaled))
    assert other == approx(plain, abs=1e-8)


@pytest.mark.parametrize("name", STEADY | UNSTEADY)
def test_the_innovations_are_the_composed_filters_through_the_start_up_too(name):
    model = (STEADY | UNSTEADY)[name]
    record = linear_record(model, INPUTS)
    innovation, covariance = LinearBank(model, record).innovations(values_of(model))
    right = sid.run(sid.filters.kalman(), model, record, keep=["innovations"])
    sd = np.sqrt(np.diagonal(right.innovation_covariance, axis1=1, axis2=2))
    assert np.abs((innovation - right.innovation) / sd).max() < 1e-6
    assert np.abs((covariance - right.innovation_covariance) / (sd[:, None] * sd[..., None])).max() < 1e-6


@pytest.mark.parametrize("kind", ["complete", "uneven"])
def test_a_free_run_is_the_exact_schemes_from_each_start_under_each_input(kind, either_library):
    model = two_modes()
    record = linear_record(model, INPUTS) if kind == "complete" else damaged(kind)
    starts, sizes = np.array([[1.0, 0, -2, 0.5], [0, 0, 0, 0]]), np.array([1.0, -3.0])[:, None, None]
    signals = Signals.shared(record, 2)._replace(inputs=sizes * record.inputs, slopes=sizes * record._slopes)
    found = LinearBank(model, record).free_runs(values_of(model, model), starts, signals.within(slice(300)))
    for run, start, own in zip(found, starts, (take(signals, 0), take(signals, 1)), strict=True):
        started = model.replace({"initial_state": model.initial_state + model.initial_sd * start})
        right = sid.simulate(started, own.put(record), scheme=sid.schemes.Exact()).outputs
        np.testing.assert_allclose(run, right[:300], atol=1e-9)


def test_one_failure_leaves_the_others():
    model = two_modes()
    record, values = linear_record(model, INPUTS), values_of(model, two_modes((-1e12, 30)), model)
    first, failed, last = LinearBank(model, record).log_likelihood(values)
    assert first == last == approx(textbook_kalman(model, record).log_likelihood, abs=1e-8)
    assert failed == -np.inf


def damaged(kind):
    rng, model = np.random.default_rng(2), two_modes()
    steps = rng.uniform(0.05, 0.15, 333) if kind == "uneven" else np.where(np.arange(333) == 99, 60, 0.1)
    record = linear_record(model, INPUTS, None if kind == "gaps" else np.cumsum(steps))
    return record.with_outputs(np.where(rng.uniform(size=(333, 2)) < 0.3, np.nan, record.outputs))


@pytest.mark.parametrize("kind", ["gaps", "uneven", "pause"])
def test_gaps_and_uneven_times_go_to_the_full_filter(kind):
    model, record = two_modes(drag=(0.06, 0.02)), damaged(kind)
    found = LinearBank(model, record).log_likelihood(values_of(model))
    assert found[0] == approx(textbook_kalman(model, record).log_likelihood, abs=1e-7)


@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
def test_each_hold_is_stepped_as_a_fine_explicit_scheme_steps_it(hold):
    model = sid.models.Duffing(
        1.0, 0.5, 40.0, force_offset=0.7, measures="acceleration", process_noise=0.3, measurement_noise=0.1
    )
    record = sid.simulate(model, sid.Record(INPUTS, dt=0.1, hold=hold), key=jax.random.key(0)).record
    fine = sid.run(sid.filters.extended(scheme=sid.schemes.RungeKutta(256)), model, record, keep=["innovations"])
    bank, candidate = LinearBank(model, record), {"mass": np.ones(1)}
    assert bank.log_likelihood(candidate)[0] == approx(fine.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(bank.innovations(candidate)[0], fine.innovation, atol=1e-5)


def test_a_discrete_model_gives_the_composed_filters_answer():
    model = sid.models.DiscreteLinear(
        state_matrix=[[0.9, 0.3], [-0.3, 0.9]],
        input_matrix=[[0], [1.0]],
        output_matrix=[[1.0, 0.2]],
        process_noise=0.2,
        measurement_noise=0.1,
    )
    record = sid.simulate(model, sid.Record(INPUTS, dt=1.0), key=jax.random.key(0)).record
    found = LinearBank(model, record).log_likelihood({"process_noise": np.array([0.2])})
    assert found[0] == approx(sid.run(sid.filters.kalman(), model, record).log_likelihood, abs=1e-9)


@pytest.mark.parametrize("kind", ["complete", "gaps"])
def test_derivatives_match_differences_of_a_textbook_filter(kind):
    model = two_modes()
    record = linear_record(model, INPUTS) if kind == "complete" else damaged(kind)
    centre = {
        "state_matrix[1, 0]": -9.5,
        "process_noise[1, 0]": 0.7,
        "measurement_noise[1]": 0.6,
        "initial_state[0]": 0.3,
    }
    points = list(centre.values()) + 1e-5 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    stencil = Stencil(dict(zip(centre, points.T, strict=True)), np.full(4, 2e-5))
    heights = np.array(
        [textbook_kalman(model.replace(take(stencil.values, row)), record).log_likelihood for row in range(9)]
    )
    bank, right = LinearBank(model, record), (heights[1:5] - heights[5:]) / 2e-5
    forwards, backwards = (
        bank.sensitivities(take(stencil.values, slice(5)), np.full(4, 1e-5)),
        bank.gradients([stencil]),
    )
    assert (forwards.log_likelihood, backwards[0][0]) == (approx(heights[0], abs=1e-8),) * 2
    np.testing.assert_allclose(backwards[1][0], right, rtol=1e-5)
    # One-sided differences are mended by the information, which is the curvature only on average.
    assert np.abs((forwards.gradient - right) / np.sqrt(np.diagonal(forwards.information))).max() < 1e-4


@pytest.mark.parametrize("kernel", [steady_filter, full_filter])
def test_an_accelerators_form_gives_the_same_and_lowers_for_cuda(kernel):
    model = two_modes()
    record, values = linear_record(model, INPUTS[:64]), values_of(model, two_modes((4, 50)))
    systems, wanted = LinearBank(model, record).matrices(values), np.ones(2, bool)
    drive, steps, outputs, count = Columns.of(record, Signals.shared(record, 1), 64)
    frozen, leaves = split(in_working_precision(model))
    members = systems, np.repeat(drive, 2, axis=0), np.repeat(outputs, 2, axis=0)
    calls = [
        (programs.systems, ((Static(frozen), leaves), ((values, wanted), wanted))),
        (lambda share: programs.side_by_side((kernel, steps, count), share), ((members, wanted),)),
        (
            lambda share: programs.gradients((kernel, Columns(drive[0], steps, outputs[0], count)), share),
            ((systems, wanted),),
        ),
    ]
    with as_accelerator(True):
        for program, arguments in calls:
            text = (
                jax.jit(program).trace(*in_working_precision(arguments)).lower(lowering_platforms=("cuda",)).as_text()
            )
            assert "lapack" not in text and "callback" not in text
        heights = jax.jit(calls[1][0])(*calls[1][1])[0]
    assert heights[0] == approx(textbook_kalman(model, record).log_likelihood, abs=1e-9)


def test_no_candidate_of_a_free_body_gets_a_ruined_steady_answer():
    model = UNSTEADY["two free masses, whose place no accelerometer sees"]
    record, levels = linear_record(model, INPUTS), np.logspace(-2, 1, 200)
    values = {"process_noise": np.multiply.outer(levels, model.process_noise)}
    found = LinearBank(model, record).log_likelihood(values)
    full = LinearBank(model, record._with(evenly_spaced=False)).log_likelihood(values)
    np.testing.assert_allclose(found, full, rtol=1e-9)
