import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsysid as sid
from jaxsysid.filters import Cloud, Filter, FilterWarning, predict, resample, update
from tests.support import EXACT, KEY, approx, linear_model, linear_record, textbook_kalman

RESAMPLERS = [resample.Systematic(), resample.Stratified(), resample.Multinomial(), resample.Residual()]
PARTICLE_FILTERS = [sid.filters.bootstrap, sid.filters.optimal]


@pytest.mark.parametrize("part", RESAMPLERS, ids=lambda part: type(part).__name__)
@pytest.mark.parametrize("count", [7, 1100])
def test_copies_are_unbiased_with_the_variance_of_the_scheme(part, count):
    weights = np.random.default_rng(0).exponential(size=count) ** 2
    weights[[0, 3, -1]] = 0
    weights /= weights.sum()
    cloud, repeats = Cloud(jnp.arange(count, dtype=float)[None], jnp.log(weights)), 4000
    drawn = jax.jit(jax.vmap(lambda key: part(cloud, key)[0]))(jax.random.split(KEY, repeats))
    np.testing.assert_allclose(drawn.weights, 1 / count)
    copies = np.array([np.bincount(row, minlength=count) for row in np.asarray(drawn.states[:, 0], int)])
    share, rest = count * weights, count * weights % 1
    edges = np.concatenate([[0], np.cumsum(share)])
    overlap = np.clip(
        np.minimum(edges[1:, None], np.arange(1, count + 1)) - np.maximum(edges[:-1, None], np.arange(count)), 0, 1
    )
    variance = {
        "Systematic": rest * (1 - rest),
        "Stratified": (overlap * (1 - overlap)).sum(axis=1),
        "Multinomial": share * (1 - weights),
        "Residual": rest * (1 - rest / rest.sum()),
    }[type(part).__name__]
    assert not copies[:, weights == 0].any()
    assert np.all(np.abs(copies.mean(axis=0) - share) <= 5 * np.sqrt(variance / repeats) + 3 / repeats)
    assert copies.var(axis=0).sum() == approx(variance.sum(), rel=0.05)


def blind_auxiliary(count, **options):
    return Filter(predict.Deferred(count, **options), update.Auxiliary(guided=False))


@pytest.mark.parametrize("build", [*PARTICLE_FILTERS, sid.filters.guided, sid.filters.auxiliary, blind_auxiliary])
@pytest.mark.slow
def test_likelihood_is_unbiased_and_errors_fall_as_the_root_of_the_count(build):
    model = linear_model()
    record = linear_record(model)[:20]
    exact, errors = textbook_kalman(model, record), []
    for count in (64, 1024):
        filter = build(count, scheme=EXACT)
        runs = jax.jit(jax.vmap(lambda key, f=filter: sid.run(f, model, record, key=key)))(jax.random.split(KEY, 400))
        ratios = np.exp(runs.log_likelihood - exact.log_likelihood)
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20
        errors.append(
            [np.std(runs.log_likelihood), np.std(runs.mean - exact.mean), np.std(runs.covariance - exact.covariance)]
        )
    np.testing.assert_allclose(np.divide(*errors), 4, rtol=0.25)


class Growth(sid.models.DiscreteModel):
    """Nonlinear, with both noises depending on the state."""

    state_size, input_size, noise_size = 1, 0, 1

    def transition(self, t, x, u, w):
        return 0.8 * x + jnp.sin(x) + (0.5 + 0.2 * jnp.cos(x)) * w

    def observe(self, t, x, u):
        return x + 0.05 * x**3

    def measurement_sd(self, t, x, u):
        return 0.6 + 0.1 * jnp.tanh(x)


SHAPES = {
    "normal": (sid.models.Normal(), scipy.stats.norm.pdf),
    "laplace": (sid.models.Laplace(), scipy.stats.laplace(scale=0.5**0.5).pdf),
    "student": (sid.models.StudentT(5.0), scipy.stats.t(5, scale=0.6**0.5).pdf),
}


@pytest.mark.parametrize(
    ("name", "noise"),
    [
        *itertools.product(["bootstrap", "optimal"], ["normal", "laplace"]),
        *itertools.product(["guided", "auxiliary"], ["student"]),
    ],
)
def test_a_nonlinear_model_matches_quadrature(name, noise):
    build, (shape, density) = getattr(sid.filters, name), SHAPES[noise]
    model = Growth(initial_sd=1.0, measurement_distribution=shape, process_distribution=shape)
    record = sid.simulate(model, sid.Record(times=np.arange(15.0)), key=jax.random.key(3)).record
    x, step = np.linspace(-9, 9, 1501, retstep=True)
    spread, sensor = 0.5 + 0.2 * np.cos(x), 0.6 + 0.1 * np.tanh(x)
    move = density((x[:, None] - 0.8 * x - np.sin(x)) / spread) / spread * step
    belief, total, means = scipy.stats.norm.pdf(x) * step, 0.0, []
    for y in np.asarray(record.outputs[:, 0]):
        belief = belief * density((y - x - 0.05 * x**3) / sensor) / sensor
        total += np.log(belief.sum())
        belief /= belief.sum()
        means.append(belief @ x)
        belief = move @ belief
    run = sid.run(build(400_000), model, record, key=KEY)
    assert run.log_likelihood == approx(total, abs=0.1)
    np.testing.assert_allclose(run.mean[:, 0], means, atol=0.03)


def test_a_sharp_sensor_needs_the_optimal_proposal_and_the_bootstrap_says_so():
    case = sid.studies.get("sharp-measurement").case()
    exact = sid.run(sid.filters.kalman(), case.model, case.record).log_likelihood
    run = sid.run(sid.filters.optimal(100), case.model, case.record, key=KEY)
    assert (run.log_likelihood, run.collapsed_at) == (approx(exact, abs=0.02), -1)
    with pytest.warns(FilterWarning, match=r"collapsed at sample \d+.*optimal") as caught:
        run = sid.run(sid.filters.bootstrap(100), case.model, case.record, key=KEY)
    first = np.flatnonzero(run.effective_size <= 1.5)[0]
    assert f"sample {first}:" in str(caught[0].message)
    assert np.isnan(run.covariance[first]).all()
    with pytest.warns(FilterWarning, match=r"collapsed at sample \d+ in 2 of 2 filters"):
        sid.run_bank(sid.filters.bootstrap(100), case.model, {"process_noise": [2.0, 2.1]}, case.record, key=KEY)


def test_a_constant_that_resampling_wears_down_to_one_value_is_a_collapse():
    model = sid.models.DiscreteLinear(
        state_matrix=np.diag([0.5, 1]),
        output_matrix=[[1.0, 0.1]],
        process_noise=[1.0, 0.0],
        measurement_noise=1.0,
        initial_sd=1.0,
    )
    record = sid.simulate(model, sid.Record(times=np.arange(6000.0)), key=KEY).record
    with pytest.warns(FilterWarning, match="collapsed at sample.*regularised"):
        run = sid.run(sid.filters.optimal(50), model, record, key=KEY, keep=["moments", "diagnostics", "beliefs"])
    assert run.effective_size.min() > 2
    assert np.ptp(run.belief.states[-1, 1]) == 0 < np.ptp(run.belief.states[run.collapsed_at, 1])
    assert np.isnan(run.covariance[-1]).all()


def test_student_t_has_scipys_distribution():
    shape, reference = sid.models.StudentT(3.5), scipy.stats.t(3.5, scale=(1.5 / 3.5) ** 0.5)
    values = np.array([-40, -1, 0, 0.3, 7])
    np.testing.assert_allclose(shape.log_density(values), reference.logpdf(values))
    draws = np.asarray(shape.sample(KEY, (3, 200_000)))
    assert scipy.stats.kstest(draws.ravel(), reference.cdf).pvalue > 1e-3
    assert np.mean(np.abs(draws) > 8) == approx(2 * reference.sf(8), rel=0.25)
    with pytest.raises(ValueError, match="above 2"):
        sid.models.StudentT(2)


@pytest.mark.parametrize("build", [sid.filters.optimal, sid.filters.auxiliary])
@pytest.mark.slow
def test_student_t_noise_shrugs_off_spikes(build):
    model = linear_model()
    record = linear_record(model)
    spikes = np.isin(np.arange(40), [9, 23])[:, None] * [1.0, 0.0]
    robust, filter = linear_model(measurement_distribution=sid.models.StudentT()), build(5000, scheme=EXACT)
    spiked, dropped = (record.with_outputs(record.outputs + np.where(spikes, size, 0)) for size in (300, np.nan))
    found, wanted = (sid.run(filter, robust, one, key=KEY) for one in (spiked, dropped))
    assert np.abs(found.mean - wanted.mean).max() < 0.05 < 20 < np.abs(textbook_kalman(model, spiked).mean).max()
    assert found.effective_size.min() > 300


@pytest.mark.parametrize("build", PARTICLE_FILTERS)
def test_innovations_and_kept_clouds(build):
    model = linear_model()
    record = linear_record(model)
    exact = sid.run(sid.filters.kalman(), model, record, keep=["innovations", "moments"])
    run = sid.run(build(20_000, scheme=EXACT), model, record, key=KEY, keep=["innovations", "beliefs"])
    assert run.mean is run.increment is None
    np.testing.assert_allclose(run.innovation, exact.innovation, atol=0.03)
    np.testing.assert_allclose(run.innovation_covariance, exact.innovation_covariance, atol=0.02)
    np.testing.assert_allclose(np.einsum("tin,tn->ti", run.belief.states, run.belief.weights), exact.mean, atol=0.03)
