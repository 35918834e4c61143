import jax
import numpy as np
import pytest
import scipy.special

import jaxsysid as sid
from jaxsysid.models import Walk, augment, chain
from jaxsysid.models.elements import Friction, Hysteresis, PolynomialSpring
from jaxsysid.models.queries.interfaces import interface
from jaxsysid.models.sensors import Acceleration, Displacement, Velocity
from tests.support import EXACT, KEY, approx, assert_matches

ONE_STEP = sid.schemes.RungeKutta(1)
DRIVE = sid.Record(3 * np.sin(0.3 * np.arange(50)), dt=0.05)


def three_masses(**changes):
    options = {"forces": "mass1", "process_noise": [0.5, 0.3, 0.4], "measurement_noise": [0.1, 0.8], "initial_sd": 0.1}
    return chain([1, 2, 1.5], [30, 20, 25], 0.4, [Velocity("mass1"), Acceleration("mass3")], **options | changes)


def record_of(model):
    return sid.simulate(model, DRIVE, key=jax.random.key(5)).record


@pytest.mark.parametrize(("sampled", "shared"), [(["link1", "link3"], None), ("mass3", False), ((), None)])
@pytest.mark.slow
def test_a_linear_structure_converges_to_kalman(sampled, shared):
    model = three_masses()
    record = record_of(model)
    filter = sid.filters.rao_blackwellised(10_000 if sampled else 2, sampled, shared=shared, scheme=EXACT)
    run = sid.run(filter, model, record, key=KEY)
    assert_matches(run, sid.run(sid.filters.kalman(), model, record), 0.12 if sampled else 1e-8)
    assert run.state.belief.factor.ndim == (3 if shared is False else 2)


@pytest.mark.slow
def test_a_nonlinear_structure_matches_a_large_plain_filter_where_the_extended_one_does_not():
    elements = {"link3": PolynomialSpring("mass2", "mass3", -10.0, cubic=300.0)}
    model = three_masses(elements=elements, measurement_noise=[0.2, 4.0], initial_sd=0.2)
    record = record_of(model)
    exact = sid.run(sid.filters.bootstrap(400_000, scheme=ONE_STEP), model, record, key=KEY)
    assert_matches(
        sid.run(sid.filters.rao_blackwellised(20_000, "link3", scheme=ONE_STEP), model, record, key=KEY), exact, 0.1
    )
    with pytest.raises(AssertionError):
        assert_matches(sid.run(sid.filters.extended(scheme=ONE_STEP), model, record), exact, 0.3)


@pytest.mark.parametrize(("sampled", "kernel", "dimensions"), [("link2", 0, 2), ((), 0, 3), ((), 0.5, 3)])
@pytest.mark.slow
def test_a_parameter_matches_a_fine_bank_of_kalman_filters(sampled, kernel, dimensions):
    model = chain(
        [1, 2], [30, 20], 0.4, [Acceleration("mass2")], forces="mass1", process_noise=0.3, measurement_noise=0.5
    )
    record, grid = record_of(model), np.linspace(2, 42, 200)
    prior = scipy.special.softmax(-0.5 * ((grid - 22) / 4) ** 2)
    bank = sid.run_bank(sid.filters.kalman(), model, {"link2.stiffness": grid}, record, prior=prior, keep=())
    mean = bank.weights @ grid
    sd = np.sqrt(bank.weights @ (grid - mean) ** 2)
    filter = sid.filters.rao_blackwellised(4000, sampled, kernel=kernel, scheme=ONE_STEP)
    run = sid.run(filter, augment(model, {"link2.stiffness": Walk(22, 4)}), record, key=KEY)
    assert run.state.belief.factor.ndim == dimensions
    assert run.mean[-1, -1] == approx(mean, abs=0.2 * sd)
    assert np.sqrt(run.covariance[-1, -1, -1]) == approx(sd, rel=0.15)
    assert run.log_likelihood == approx(scipy.special.logsumexp(bank.log_likelihood, b=prior), abs=0.3)


def test_the_interface_is_found_from_the_names():
    elements = {"loop": Hysteresis("mass1", "mass3", 5.0), "twin": Friction("mass3", "mass1", 1.0, 1e-3)}
    across, eye = np.array([-1, 0, 1, 0, 0, 0, 0]), np.eye(7)
    expected = [across, np.roll(across, 3), eye[6], eye[1], eye[4]]
    np.testing.assert_array_equal(interface(three_masses(elements=elements), ["loop", "twin", "mass2"]), expected)
    # What holds a contact that sticks depends on the other forces at its ends.
    held = sid.models.chain([2, 1], [30, 10], elements={"pad": Friction("ground", "mass1", 1.0)})
    np.testing.assert_allclose(interface(held, ["pad"]), [[1, 0, 0, 0], [0, 0, 1, 0], [-20, 5, 0, 0]])
    body = sid.models.Matrices(np.eye(3), [[2, -1, 0], [-1, 2, -1], [0, -1, 1]], modes=2)
    reduced = sid.models.Structure(None, {"stop": Friction("ground", "dof2", 1.0)}, [Displacement("dof0")], body=body)
    state = np.array([0.3, -0.7, 0, 0])
    assert interface(reduced, ["stop"])[0] @ state == approx(reduced.displacements(state)[2])


def test_a_wrong_split_is_refused():
    def attempt(model, *sampled, **options):
        filter = sid.filters.rao_blackwellised(5, sampled, scheme=sid.schemes.EulerMaruyama(), **options)
        return filter.init(model, sid.Record([0.0], [[0.0, 0.0]], dt=1).sample(0), key=KEY)[0].status.message

    rubbing = three_masses(elements={"pad": Friction("ground", "mass1", 0.2)})
    assert attempt(rubbing, "pad") == ""
    assert "Name every nonlinear element" in attempt(rubbing, "link3")
    assert "shares a covariance" in attempt(augment(three_masses(), {"mass1.mass": Walk(1, 0.1)}), shared=True)
    with pytest.raises(ValueError, match="Did you mean 'pad'"):
        attempt(rubbing, "pads")
    with pytest.raises(ValueError, match="numbers of states from 0 to 5; received 6"):
        attempt(rubbing, 6)
    with pytest.raises(ValueError, match="needs Gaussian noise"):
        attempt(three_masses(measurement_distribution=sid.models.StudentT()))
