"""The smc, gradient and auto methods, against quadrature over an exact likelihood that shares no code with them."""

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

import jaxsysid as sid
from jaxsysid.estimation import SMC, Gradient
from tests.support import KEY, approx

POLE, NOISE = "state_matrix[0,0]", "process_noise"
MODEL = sid.models.DiscreteLinear(
    state_matrix=[[0.8]], output_matrix=[[1.0]], process_noise=1.0, measurement_noise=0.5, initial_sd=1.0
)
RECORDS = [sid.simulate(MODEL, sid.Record(times=np.arange(150.0)), key=jax.random.key(seed)).record for seed in (0, 1)]
PRIORS = {
    "flat": {
        POLE: ((-1, 1), scipy.stats.uniform(-1, 2)),
        NOISE: (sid.priors.LogUniform(0.1, 10), scipy.stats.loguniform(0.1, 10)),
    },
    "bells": {
        POLE: (sid.priors.Normal(0.6, 0.05), scipy.stats.norm(0.6, 0.05)),
        NOISE: (sid.priors.LogNormal(1.5, 0.1), scipy.stats.lognorm(0.1, scale=1.5)),
    },
}


def quadrature(priors, records):
    """The log evidence; and the mean, sd and mode of each unknown."""
    grid = np.array(np.meshgrid(np.linspace(0.3, 0.9999, 400), np.linspace(0.5, 2, 400)))
    heights = sum(prior.logpdf(values) for (_, prior), values in zip(priors.values(), grid, strict=True))
    for record in records:
        mean, variance = 0.0, 1.0
        for y in np.asarray(record.outputs[:, 0]):
            total = variance + 0.25
            heights = heights - 0.5 * ((y - mean) ** 2 / total + np.log(2 * np.pi * total))
            mean, variance = (
                grid[0] * (mean + variance / total * (y - mean)),
                grid[0] ** 2 * variance * 0.25 / total + grid[1] ** 2,
            )
    weights, points = scipy.special.softmax(heights).ravel(), grid.reshape(2, -1)
    means = points @ weights
    evidence = scipy.special.logsumexp(heights) + np.log(0.6999 * 1.5 / 399**2)
    return evidence, means, np.sqrt((points - means[:, None]) ** 2 @ weights), points[:, weights.argmax()]


def identified(priors, records, **options):
    result = sid.identify(MODEL, records, {name: pair[0] for name, pair in priors.items()}, key=KEY, **options)
    return result, *np.array([(one.mean, one.sd) for one in result.parameters.values()]).T


@pytest.mark.parametrize("method", ["smc", "auto", "gradient"])
@pytest.mark.parametrize(("priors", "count"), [("flat", 1), ("bells", 2)])
def test_posterior_and_evidence_match_quadrature(method, priors, count):
    evidence, means, sds, modes = quadrature(PRIORS[priors], RECORDS[:count])
    result, found_means, found_sds = identified(PRIORS[priors], RECORDS[:count], method=method, filter="kalman")
    assert np.abs((found_means - (modes if method == "gradient" else means)) / sds).max() < 0.15
    np.testing.assert_allclose(found_sds, sds, rtol=0.1)
    assert result.evidence.log == approx(evidence, abs=3 * result.evidence.error + 0.05)
    assert result.evidence.error < 0.25
    assert len(result.fit.times) == 150 * count
    assert result.warnings == []


@pytest.mark.parametrize("method", [SMC(256), Gradient(starts=4, steps=120)], ids=["smc", "adam"])
@pytest.mark.slow
def test_a_particle_filter_inside_gives_the_same(method):
    evidence, means, sds, modes = quadrature(PRIORS["flat"], RECORDS[:1])
    result, found_means, found_sds = identified(
        PRIORS["flat"], RECORDS[0], method=method, filter=sid.filters.optimal(200)
    )
    assert np.abs((found_means - (means if isinstance(method, SMC) else modes)) / sds).max() < 0.3
    np.testing.assert_allclose(found_sds, sds, rtol=0.2)
    assert all(0 < one.monte_carlo_error < 0.3 * one.sd for one in result.parameters.values())
    if isinstance(method, SMC):
        assert result.evidence.log == approx(evidence, abs=3 * result.evidence.error)


def test_maximum_likelihood_ignores_the_shape_of_the_priors():
    flat = {name: (None, scipy.stats.uniform(-5, 10)) for name in (POLE, NOISE)}
    _, _, sds, modes = quadrature(flat, RECORDS[:1])
    priors = {POLE: [sid.priors.Normal(0.6, 0.08)], NOISE: [sid.priors.LogNormal(1.5, 0.3)]}
    found = identified(priors, RECORDS[0], method=Gradient(maximise="likelihood"), filter="kalman")[1]
    assert np.abs((found - modes) / sds).max() < 0.05


def test_auto_finds_both_of_two_peaks_and_says_so():
    # The sign of the sensor's gain cannot be told from its output, and the range favours neither.
    result = sid.identify(MODEL, RECORDS[0], {"output_matrix[0,0]": (-3, 3)}, filter="kalman")
    draws = result.samples["output_matrix[0,0]"]
    assert np.mean(draws > 0) == approx(0.5, abs=0.1)
    assert np.abs(draws).min() > 0.5
    assert abs(result.model.output_matrix[0, 0]) == approx(np.abs(draws).mean(), rel=0.05)
    assert "sequential Monte Carlo" in result.method
    assert any("2 peaks" in warning for warning in result.warnings)


@pytest.mark.slow
def test_auto_hands_a_strongly_nonlinear_model_to_particles():
    class Squared(sid.models.DiscreteModel):
        pole: float
        state_size, input_size, noise_size = 1, 0, 1

        def transition(self, t, x, u, w):
            return self.pole * x + 0.5 + w

        def observe(self, t, x, u):
            return x**2

    model = Squared(0.6, measurement_noise=2.0, initial_sd=1.0)
    record = sid.simulate(model, sid.Record(times=np.arange(200.0)), key=KEY).record
    x, poles = np.linspace(-9, 11, 301), np.linspace(0.3, 0.85, 45)
    moves = scipy.stats.norm.pdf(x[:, None] - poles[:, None, None] * x - 0.5) * (x[1] - x[0])
    beliefs, heights = np.tile(scipy.stats.norm.pdf(x), (45, 1)), 0
    for y in np.asarray(record.outputs[:, 0]):
        beliefs = beliefs * scipy.stats.norm.pdf(y, x**2, 2)
        heights = heights + np.log(beliefs.sum(axis=1))
        beliefs = np.einsum("pij,pj->pi", moves, beliefs / beliefs.sum(axis=1, keepdims=True))
    weights = scipy.special.softmax(heights)
    mean = weights @ poles
    sd = np.sqrt(weights @ (poles - mean) ** 2)
    result = sid.identify(model, record, {"pole": (0, 0.95)})
    assert "particles" in result.method
    assert "too much for a Gaussian filter" in " ".join(result.steps)
    assert [result.parameters["pole"].mean, result.parameters["pole"].sd] == approx([mean, sd], abs=0.35 * sd)


@pytest.mark.slow
def test_auto_works_in_float32_and_with_the_start_as_an_unknown():
    model = MODEL.replace({"initial_sd": 0.0})
    ranges = {POLE: (-1, 1), "initial_state[0]": (-10, 10)}
    found = sid.identify(model, RECORDS[0], ranges, filter="kalman", precision="float32").parameters["initial_state[0]"]
    # The first sample sees the start through noise of 0.5, and the second adds a little.
    assert abs(found.mean - RECORDS[0].outputs[0, 0]) < found.sd
    assert 0.43 < found.sd < 0.5


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sid.identify(MODEL, RECORDS[0], {NOISE: sid.priors.LogUniform(0, 1)}), "must stay above zero"),
        (lambda: sid.identify(MODEL, RECORDS[0], {NOISE: sid.priors.Normal(1, 0)}), "sd above zero"),
        (lambda: sid.identify(MODEL, RECORDS[0], {"measurement_noise": sid.priors.Normal(1, 1)}), "a low or a high"),
        (lambda: sid.priors.Normal("1", 1), "must be a finite number"),
        (lambda: sid.identify(MODEL, [], {NOISE: (1, 2)}), "list of records is empty"),
        (lambda: sid.identify(MODEL, RECORDS, {POLE: (0, 1)}, method="augmented"), "follows one record"),
        (lambda: Gradient(maximise="liklihood"), "Did you mean 'likelihood'"),
        (lambda: SMC(candidates=3), "at least 16"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
