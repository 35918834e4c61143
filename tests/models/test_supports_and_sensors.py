"""Supports that move apart, strain and combinations, against equations and closed forms written out here."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxsysid as sid
from jaxsysid.models import Beam, Matrices, Structure
from jaxsysid.models.elements import Friction, Spring
from jaxsysid.models.sensors import Acceleration, Combination, Displacement, Drift, Force, Strain
from jaxsysid.models.structures.refitting import refitted
from tests.support import approx

TIMES = np.arange(400) * 0.005
SPANS = {
    "west": Spring("left", "a", 400.0, 1.0),
    "deck": Spring("a", "b", 900.0, 0.5),
    "east": Spring("b", "right", 250.0, 2.0),
}
SENSORS = [Acceleration("a"), Force("east"), Drift("left", "a")]


def shaking(t):
    return np.array([np.sin(11 * t), 0.5 * np.sin(7 * t) ** 2])


def absolute(t, z):
    """Displacements of the left support, the two masses and the right support; then their velocities."""
    pulls = np.array([400, 900, 250]) * np.diff(z[:4]) + np.array([1, 0.5, 2]) * np.diff(z[4:])
    return np.concatenate([z[4:], shaking(t)[:1], np.diff(pulls) / [1, 2], shaking(t)[1:]])


@pytest.mark.parametrize("base", [None, "acceleration"])
def test_two_supports_move_a_deck_as_its_absolute_equations_say(base):
    """Nothing is tied to the base, so its motion changes the frame of reference and no reading."""
    model = Structure({"a": 1.0, "b": 2.0}, SPANS, SENSORS, supports=["left", "right"], base=base)
    inputs = np.vstack([np.cos(5 * TIMES)] * bool(base) + [shaking(TIMES)]).T
    z = scipy.integrate.solve_ivp(absolute, (0, 2), np.zeros(8), t_eval=TIMES, rtol=1e-10, atol=1e-12).y
    rates = np.array([absolute(t, state) for t, state in zip(TIMES, z.T, strict=True)]).T
    expected = np.column_stack([rates[5], 250 * (z[3] - z[2]) + 2 * (z[7] - z[6]), z[1] - z[0]])
    found = sid.simulate(model, sid.Record(inputs, times=TIMES)).outputs
    assert found / expected.std(axis=0) == approx(expected / expected.std(axis=0), abs=1e-4)
    squares = np.linalg.eigvals([[1300, -900], [-450, 575]])
    assert model.modes().frequencies == approx(np.sqrt(np.sort(squares)) / (2 * np.pi), rel=1e-9)


def test_a_contact_that_sticks_carries_a_mass_with_its_support():
    model = Structure({"a": 2.0}, {"grip": Friction("table", "a", 50.0)}, [Acceleration("a")], supports="table")
    found = sid.simulate(model, sid.Record(np.sin(11 * TIMES), times=TIMES)).outputs
    assert found[:, 0] == approx(np.sin(11 * TIMES), abs=1e-6)


def test_stiffnesses_between_supports_are_identified():
    model = Structure({"a": 1.0, "b": 2.0}, SPANS, [Acceleration("a"), Acceleration("b")], supports=["left", "right"])
    rng = np.random.default_rng(0)
    drive = sid.Record(rng.normal(size=(600, 2)), dt=0.02)
    clean = np.asarray(sid.simulate(model, drive, scheme=sid.schemes.RungeKutta(16)).outputs)
    record = drive.with_outputs(clean + 0.02 * clean.std() * rng.normal(size=clean.shape))[100:]
    result = sid.identify(model, record, {"*.stiffness": (100, 2000)})
    for name, truth in {"west": 400, "deck": 900, "east": 250}.items():
        found = result.parameters[f"{name}.stiffness"]
        assert abs(found.mean - truth) < 4 * found.sd < 0.02 * truth


@pytest.mark.parametrize(
    ("ends", "at", "moment"),
    [
        ("clamped-free", 2.0, -1.5),
        ("pinned-pinned", 1.0, 0.25),
        ("clamped-clamped", 1.0, 0.0),
        ("clamped-pinned", 1.0, -1 / 32),
    ],
)
def test_strain_under_a_static_load_is_the_moment_over_the_section(ends, at, moment):
    """`moment` sags the beam under a unit force, a quarter of the way along."""
    properties = {"youngs_modulus": 2e11, "second_moment": 1e-8, "mass_per_length": 3.0}
    beam = Beam(length=2.0, points={"gauge": 0.5, "load": at}, ends=ends, modes=24, **properties)
    model = Structure(sensors=[Strain("gauge", 0.01)], body=beam, forces="load")._prepared()
    dynamics = model._dynamics()[0]
    state = jnp.pad(dynamics.shapes[1] / dynamics.squares, (0, 24))
    assert model.observe(0.0, state, jnp.ones(1))[0] * 2e3 / 0.01 == approx(moment, abs=0.003)


def test_a_combination_and_further_sensors_read_what_the_points_do():
    body = Matrices([1.0, 2, 1], [[200, -100, 0], [-100, 200, -100], [0, -100, 100]], damping_ratio=0.02)
    parts = {
        "masses": {"rider": 0.3},
        "elements": {"seat": Spring("dof2", "rider", 30.0)},
        "body": body,
        "forces": "dof2",
    }
    singles = [Displacement("dof0"), Displacement("dof1"), Acceleration("dof0"), Acceleration("rider")]
    mixed = [Combination({"dof0": 2, "dof1": -3}), Combination({"dof0": 1, "rider": 1}, of="acceleration")]
    x, u = jnp.arange(8.0) ** 2, jnp.ones(1)
    each = Structure(sensors=singles, **parts).observe(0.0, x, u)
    for model in Structure(sensors=mixed, **parts), refitted(Structure(sensors=[], **parts), sensors=mixed):
        assert model.observe(0.0, x, u) == approx([2 * each[0] - 3 * each[1], each[2] + each[3]], rel=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Structure({"a": 1.0, "b": 1.0}, SPANS, supports=["left", "right", "pier"]),
            "tied to the support 'pier'",
        ),
        (lambda: Structure({"a": 1.0}, supports="a"), "Two points are named 'a'"),
        (lambda: Structure({"a": 1.0}, {"s": Spring("ground", "p", 1.0)}, supports="p"), "can move nothing"),
        (lambda: Structure({"a": 1.0}, sensors=[Strain("a", 0.1)]), "needs a Beam"),
        (lambda: Structure({"a": 1.0}, sensors=[Combination({"b": 1})]), "Unknown point 'b'"),
        (lambda: Combination([1, 2]), "must map points"),
        (lambda: Combination({"a": "one"}), "weight of a must be a finite number"),
        (lambda: Combination({"a": 1}, of="speed"), "Unknown motion"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
