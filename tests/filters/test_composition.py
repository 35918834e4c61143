import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.filters import Filter, FilterWarning, predict, resample, update
from tests.support import KEY, duffing, duffing_record

RECORD = sid.Record(np.zeros(5), np.zeros(5), dt=0.01)
EXTENDED = sid.filters.extended()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            (predict.Linearised(), update.Reweight()),
            "predict.Linearised gives a Gaussian, but update.Reweight takes a Cloud",
        ),
        ((predict.Sampled(9), update.OptimalProposal()), "takes a PendingCloud"),
        ((predict.Linearised(), update.Linearised(), resample.Systematic()), "resample.Systematic takes a Cloud"),
        ((update.Reweight(), predict.Sampled(9)), "predict must be a part from sid.filters.predict"),
    ],
)
def test_parts_that_do_not_fit_are_refused(parts, message):
    with pytest.raises(TypeError, match=message):
        Filter(*parts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sid.run(sid.filters.bootstrap(), duffing(), RECORD), "needs a key"),
        (lambda: sid.run(sid.filters.bootstrap(), duffing(), RECORD, key=0), r"jax.random.key\(0\)"),
        (lambda: sid.run(sid.filters.extended, duffing(), RECORD), "filter must be a Filter"),
        (lambda: sid.run(EXTENDED, RECORD, duffing()), "model must be"),
        (lambda: sid.run(EXTENDED, duffing(), np.zeros(5)), "record must be a Record"),
        (
            lambda: sid.run(EXTENDED, duffing(), RECORD.with_outputs(np.zeros((5, 2)))),
            r"1 sensor\(s\), but the record has 2",
        ),
        (
            lambda: sid.run(EXTENDED, duffing(), sid.Record(np.zeros((5, 2)), np.zeros(5), dt=1)),
            r"1 input\(s\), but the record has 2",
        ),
        (lambda: sid.run(EXTENDED, duffing(measurement_noise=None), RECORD), "needs the model's measurement_noise"),
        (
            lambda: sid.run(EXTENDED, duffing(measurement_noise=[1, 2]), RECORD),
            r"measurement_noise must .* received \(2,\)",
        ),
        (
            lambda: sid.run(EXTENDED, duffing(initial_state=[1, 2, 3]), RECORD),
            r"initial_state must have the shape \(2,\)",
        ),
        (lambda: sid.run(EXTENDED, duffing(), RECORD, keep=["moment"]), "Did you mean 'moments'"),
        (lambda: sid.filters.bootstrap(0), "particles must be a whole number"),
        (lambda: sid.filters.bootstrap(scheme=sid.schemes.Heun), "scheme must be a Scheme"),
        (lambda: resample.Adaptive(threshold=50), "fraction of the particles"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_run_cannot_go_back_in_time():
    state = sid.run(EXTENDED, duffing(), RECORD).state
    with pytest.raises(ValueError, match="starts at 0.0 s, but the state is already at 0.04 s"):
        sid.run(EXTENDED, duffing(), RECORD, state=state)


def test_a_failure_is_a_value_and_a_warning():
    with pytest.warns(FilterWarning, match=r"diverged at sample \d+.*sub-steps"):
        run = sid.run(EXTENDED, duffing(cubic=-1e14), duffing_record())
    failed = int(run.status.sample)
    assert run.log_likelihood == -np.inf
    assert np.isfinite(run.mean[:failed]).all()
    assert np.isnan(run.mean[failed:]).all()


def test_a_part_of_ones_own_and_a_record_built_under_vmap():
    class Ignore(update.Update):
        takes = gives = sid.filters.Gaussian

        def __call__(self, belief, measurement, key):
            residual = measurement.residual(belief.mean)
            return update.Updated(belief, -jnp.sum(residual**2), residual, jnp.eye(1))

    record, blind = duffing_record(), Filter(predict.Linearised(), Ignore())

    def score(gain):
        scaled = sid.Record(gain * record.inputs, record.outputs, dt=1 / 128)
        return sid.run(blind, duffing(), scaled).log_likelihood

    free = sid.simulate(duffing(), record).outputs
    expected = [-np.sum(record.outputs**2), -np.sum((record.outputs - free) ** 2)]
    np.testing.assert_allclose(jax.vmap(score)(jnp.array([0.0, 1.0])), expected)


def test_old_style_keys_work_like_new_ones():
    filter = sid.filters.bootstrap(50)
    states = [
        filter.init(duffing(initial_sd=0.01), RECORD.sample(0), key=key)[0] for key in (KEY, jax.random.PRNGKey(0))
    ]
    assert states[0].log_likelihood == states[1].log_likelihood


def test_importing_is_light_and_changes_no_setting():
    script = """
import sys, jaxsysid.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
import jaxsysid as sid
[getattr(sid, name) for name in sid.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # Raises if a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)


class DropsOne(sid.filters.resample.Resample):
    def __call__(self, cloud, key, step=None):
        fewer = sid.filters.Cloud(cloud.states[:, 1:], cloud.log_weights[1:])
        return sid.filters.resample.Resampled(fewer, np.arange(fewer.size), np.True_)


class Unsummed(sid.filters.update.Reweight):
    def __call__(self, belief, measurement, key):
        return super().__call__(belief, measurement, key)._replace(log_likelihood=belief.log_weights)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((sid.filters.update.Reweight(), DropsOne()), r"resample.DropsOne must give a cloud of the shapes.*\(2, 31\)"),
        ((Unsummed(),), r"update.Unsummed must give one log-likelihood.*\(32,\)"),
    ],
)
def test_a_part_that_gives_a_wrong_shape_is_named(parts, message):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        sid.run(sid.filters.Filter(sid.filters.predict.Sampled(32), *parts), duffing(), duffing_record(5), key=KEY)
