"""Latent forces against their spectra, and against a textbook filter on matrices written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsysid as sid
from jaxsysid.filters.linear.bank import system_of
from jaxsysid.models import Flaws, Unmeasured, with_unmeasured
from jaxsysid.models.core.linearity import is_linear
from jaxsysid.models.elements import Spring
from jaxsysid.models.sensors import Acceleration, Displacement
from tests.support import KEY, approx

KNOWN = {"form": "first_order", "level": 2.0, "frequency": 1.5}


def pair(**rest):
    sensors = [Acceleration("mass1"), Displacement("mass2")]
    return sid.models.chain([1.0, 2.0], [300.0, 200.0], 0.8, sensors, measurement_noise=[0.05, 1e-3], **rest)


class Follower(sid.models.ContinuousModel):
    """Its output is its second input."""

    state_size, input_size = 1, 2

    def drift(self, t, x, u):
        return u[:1] - x

    def observe(self, t, x, u):
        return u[1:]


@pytest.mark.parametrize(
    ("settings", "shape"),
    [
        ({"form": "low_pass"}, lambda f: 1 / (1 + (f / 3) ** 4)),
        ({"form": "first_order"}, lambda f: 1 / (1 + (f / 3) ** 2)),
        ({"form": "band_pass", "width": 0.1}, lambda f: 1 / (1 + (f / 3 - 3 / f) ** 2 / 0.04)),
        ({"form": "first_order", "cutoff": 5.0}, lambda f: 1 / (1 + (f / 3) ** 2) / (1 + (f / 5) ** 8)),
    ],
)
def test_each_form_has_its_spectrum_and_its_level(settings, shape):
    model = with_unmeasured(Follower(), {"load": Unmeasured(input=1, level=2.0, frequency=3.0, **settings)})
    system, size, hertz = system_of(model), model.state_size, np.geomspace(0.1, 30, 12)
    dynamics, row = system.dynamics[:, :size], system.readout[0, :size]
    views = row @ np.linalg.inv(2j * np.pi * hertz[:, None, None] * np.eye(size) - dynamics)
    ratio = np.einsum("fi,ij,fj->f", views, system.excitation, views.conj()).real / shape(hertz)
    assert ratio == approx(ratio[0], rel=1e-6)
    if "cutoff" not in settings:
        assert row @ scipy.linalg.solve_continuous_lyapunov(dynamics, -system.excitation) @ row == approx(4, rel=1e-9)


def by_hand():
    """The pair under a measured force on the second mass, and a first-order one on the first."""
    rate, links = 2 * np.pi * 1.5, np.array([[500.0, -200], [-200, 200]]) / [[1], [2]]
    drag = np.array([[1.6, -0.8], [-0.8, 0.8]]) / [[1], [2]]
    dynamics = np.zeros((5, 5))
    dynamics[:2, 2:4], dynamics[2:4, :4], dynamics[2, 4], dynamics[4, 4] = (
        np.eye(2),
        -np.hstack([links, drag]),
        1,
        -rate,
    )
    return sid.models.ContinuousLinear(
        state_matrix=dynamics,
        input_matrix=np.eye(5)[:, 3:4] / 2,
        output_matrix=[dynamics[2], np.eye(5)[1]],
        process_noise=2 * np.sqrt(2 * rate) * np.eye(5)[:, 4:],
        measurement_noise=[0.05, 1e-3],
        initial_sd=2 * np.eye(5)[4],
    )


@pytest.fixture(scope="module")
def record():
    times = np.arange(200) * 0.02
    return sid.simulate(by_hand(), sid.Record(np.sin(9 * times), times=times), key=KEY).record


@pytest.mark.parametrize("forces", [["mass2"], ["mass1", "mass2"], ["mass2", "mass1"]])
def test_measured_and_unmeasured_forces_mix_as_in_matrices_written_by_hand(record, forces):
    model = with_unmeasured(pair(forces=forces), {"push": Unmeasured(at="mass1", **KNOWN)})
    assert (model.input_size, is_linear(model, {"push.frequency": 1.0, "link1.stiffness": 1.0})) == (1, True)
    found, expected = (sid.run(sid.filters.kalman(), one, record).log_likelihood for one in (model, by_hand()))
    assert found == approx(expected, abs=1e-6)


def test_smoothed_and_causal_signals_equal_the_states_of_the_matrices(record):
    model = with_unmeasured(pair(forces="mass2", initial_sd=0.0), {"push": Unmeasured(at="mass1", **KNOWN)})
    virtual = {"near": Displacement("mass1"), "pull": sid.models.sensors.Force("link1"), "own": lambda m, t, x, u: u[1]}
    rows = {"push": np.eye(5)[4], "near": np.eye(5)[0], "pull": np.array([300, 0, 0.8, 0, 0]), "own": np.eye(5)[4]}
    exact, sensors = sid.smooth(sid.filters.kalman(), by_hand(), record), sid.estimation.VirtualSensors(model, virtual)
    smoothed, pieces = sensors.smooth(record), [sensors.feed(record[a:b]) for a, b in ((0, 1), (1, 100), (100, 199))]
    for name, row in rows.items():
        assert smoothed[name].mean == approx(exact.mean @ row, abs=1e-7)
        assert smoothed[name].sd == approx(np.sqrt(row @ exact.covariance @ row), abs=1e-7)
        causal = [np.concatenate([getattr(piece[name], field) for piece in pieces]) for field in ("mean", "sd")]
        assert causal[0] == approx(exact.filtered.mean[:199] @ row, abs=1e-7)
        assert causal[1] == approx(np.sqrt(row @ exact.filtered.covariance[:199] @ row), abs=1e-7)


@pytest.mark.parametrize(
    "filter",
    [
        sid.filters.extended(),
        pytest.param(sid.filters.unscented(), marks=pytest.mark.slow),
        pytest.param(sid.filters.look_ahead(8), marks=pytest.mark.slow),
    ],
    ids=["extended", "unscented", "look_ahead"],
)
def test_other_filters_take_it(record, filter):
    model = with_unmeasured(pair(forces="mass2"), {"push": Unmeasured(at="mass1", **KNOWN)})
    exact = sid.run(sid.filters.kalman(), by_hand(), record).log_likelihood
    assert sid.run(filter, model, record, key=KEY).log_likelihood == approx(exact, abs=0.05)


def test_a_discrete_model_gets_the_exactly_sampled_process():
    plain = sid.models.DiscreteLinear(
        state_matrix=[[0.5]], input_matrix=[[1.0]], output_matrix=[[1.0]], feedthrough=[[0.3]]
    )
    plain, keep = plain.replace({"measurement_noise": 0.1}), np.exp(-2 * np.pi * 1.5 * 0.02)
    whole = sid.models.DiscreteLinear(
        state_matrix=[[0.5, 1], [0, keep]],
        output_matrix=[[1, 0.3]],
        process_noise=[[0], [2 * np.sqrt(1 - keep**2)]],
        measurement_noise=0.1,
        initial_sd=[0, 2],
    )
    record = sid.Record(outputs=np.random.default_rng(0).normal(size=50), dt=0.02)
    models = with_unmeasured(plain, {"load": Unmeasured(input=0, **KNOWN)}), whole
    found, expected = (sid.run(sid.filters.kalman(), one, record).log_likelihood for one in models)
    assert found == approx(expected, rel=1e-9)


def test_each_kind_of_input_finds_its_place_among_those_that_are_added():
    elements = {"pier": Spring("abutment", "mass2", 50.0)}
    model = pair(forces="mass2", supports="abutment", elements=elements)
    inputs = {
        "far": Unmeasured(input=1, **KNOWN),
        "ground": Unmeasured(base=True, **KNOWN),
        "push": Unmeasured(at="mass1", **KNOWN),
    }
    latent, x = with_unmeasured(model, inputs), jax.random.normal(KEY, (12,))
    whole = pair(forces=["mass2", "mass1"], base="acceleration", supports="abutment", elements=elements)
    far, ground, push = latent.values(x)
    expected = whole.drift(0.0, x[:6], jnp.array([7.0, push, ground, far]))
    assert latent.drift(0.0, x, jnp.array([7.0]))[:6] == approx(expected, rel=1e-12)


REDUCED = sid.models.Matrices(np.ones(3), [[2, -1, 0], [-1, 2, -1], [0, -1, 1]], modes=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Unmeasured(), "just one of"),
        (lambda: Unmeasured(at="mass1", base=True), "just one of"),
        (lambda: Unmeasured(at="mass1", form="lowpass"), "Did you mean 'low_pass'"),
        (lambda: Unmeasured(at="mass1", form="low_pass", width=1), "fixes the width"),
        (lambda: with_unmeasured(pair(), {"push": Unmeasured(at="mass9")}), "Unknown point 'mass9'"),
        (lambda: with_unmeasured(pair(), {"push": Unmeasured(input=0)}), r"0 input\(s\)"),
        (lambda: with_unmeasured(pair(), {"push": Unmeasured(at="mass1", level=-1)}), "push.level must be"),
        (lambda: with_unmeasured(pair(), {"push": "mass1"}), "by name"),
        (lambda: with_unmeasured(pair(), dict.fromkeys("ab", Unmeasured(base=True))), "same input"),
        (lambda: with_unmeasured(Follower(), {"push": Unmeasured(at="tip")}), "by its number"),
        (lambda: with_unmeasured(sid.models.Duffing(1.0), {"ground": Unmeasured(base=True)}), "one floor"),
        (
            lambda: with_unmeasured(sid.models.with_flaws(pair(), {0: Flaws(offset=1)}), {"a": Unmeasured(base=True)}),
            "before with_flaws",
        ),
        (
            lambda: with_unmeasured(sid.models.Structure(sensors=[], body=REDUCED), {"a": Unmeasured(at="dof1")}),
            "Name it in the structure's forces",
        ),
        (
            lambda: sid.run(
                sid.filters.kalman(),
                with_unmeasured(pair(), {"push": Unmeasured(at="mass1", form="low_pass", level=1)}),
                sid.Record(outputs=np.ones((5, 2)), dt=0.01),
            ),
            "needs a value for 'push.frequency'",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
