import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsysid as sid
from tests.support import KEY, duffing, linear_model


class Spring(eqx.Module):
    stiffness: float


class Nested(sid.models.ContinuousModel):
    springs: dict
    masses: tuple
    state_size, input_size = 2, 0

    def __init__(self):
        self.springs, self.masses = {"left": Spring(4.0)}, (1.0, 2.0)

    def drift(self, t, x, u):
        return x[:1]

    def observe(self, t, x, u):
        return x


def test_parameters_are_reached_by_name_and_the_original_is_kept():
    model = Nested()
    changed = model.replace({"springs.left.stiffness": 5, "masses[1]": 7, "initial_sd": 0.5})
    assert (changed.springs["left"].stiffness, list(changed.masses), changed.initial_sd) == (5, [1, 7], 0.5)
    assert (model.springs["left"].stiffness, model.masses, model.initial_sd) == (4, (1, 2), None)
    assert set(model.parameters()) == {
        "springs.left.stiffness",
        "masses",
        "measurement_noise",
        "initial_state",
        "initial_sd",
    }


def test_duffing_measures_each_quantity():
    model = duffing(
        mass=2.0, quadratic=3.0, cubic=5.0, force_offset=7.0, measures=["acceleration", "displacement", "velocity"]
    )
    np.testing.assert_allclose(
        model.observe(0.0, jnp.array([2.0, -1.0]), jnp.array([11.0])), [(18 + 1 - 316 - 12 - 40) / 2, 2, -1]
    )


def test_laplace_noise_has_unit_variance_and_its_own_density():
    reference, noise = scipy.stats.laplace(scale=0.5**0.5), sid.models.Laplace()
    draws = np.ravel(noise.sample(KEY, (2, 50_000)))
    assert scipy.stats.kstest(draws, reference.cdf).pvalue > 1e-3
    np.testing.assert_allclose(noise.log_density(draws), reference.logpdf(draws))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: duffing(mass=-1), "mass must be positive"),
        (lambda: duffing(cubic=np.nan), "cubic is NaN"),
        (lambda: duffing(cubic="big"), "cubic must hold real numbers"),
        (lambda: duffing(cubic=[1, 2]), "cubic must be one number"),
        (lambda: duffing(process_noise=-1), "process_noise must be zero or more"),
        (lambda: duffing(measures="speed"), "Unknown quantity 'speed'"),
        (lambda: duffing(stifness=1), "Did you mean 'stiffness'"),
        (
            lambda: linear_model(output_matrix=[[1, 2, 3]]),
            r"output_matrix must have the shape \(any, 2\); received \(1, 3\)",
        ),
        (lambda: linear_model(process_noise=[1, 2, 3]), "process_noise must have the shape"),
        (lambda: linear_model().replace({"state_matrix[2,0]": 1}), r"no element state_matrix\[2,0\]"),
        (
            lambda: sid.simulate(Nested(), sid.Record(times=[0, 1])),
            r"Nested.drift must have the shape \(2,\); received \(1,\)",
        ),
    ],
)
def test_bad_models_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
