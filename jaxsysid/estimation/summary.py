"""From a posterior sample and a run at its mean to a `Result`."""

from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid.estimation import cautions
from jaxsysid.estimation.problem import Problem
from jaxsysid.estimation.result import Estimate, Fit, Result, Round
from jaxsysid.estimation.unknowns import Range
from jaxsysid.filters import collapse
from jaxsysid.filters.diagnostics import diagnose
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.named import name_of
from jaxsysid.filters.run import Run
from jaxsysid.models.base import ContinuousModel, Model
from jaxsysid.records.record import Record

_DRAWS = 2000


class Marginal(NamedTuple):
    """One parameter's posterior. The draws of parameters that were summarised together go together."""

    estimate: Estimate
    draws: np.ndarray


def _estimate(values: np.ndarray, weights: np.ndarray, error: float, span: Range) -> Estimate:
    mean = weights @ values
    spread = np.sqrt(weights @ (values - mean) ** 2)
    sd = np.hypot(spread, error)
    ends = np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
    low, high = np.clip(mean + (ends - mean) * (sd / spread if spread else 1), span.low, span.high)
    return Estimate(float(mean), float(sd), float(low), float(high), float(error))


def marginals(
    ranges: dict[str, Range], values: np.ndarray, weights: np.ndarray, errors: np.ndarray, rng: np.random.Generator
) -> dict[str, Marginal]:
    """From weighted rows of values, and the Monte Carlo error of their means."""
    pointers = (np.arange(_DRAWS) + rng.uniform()) / _DRAWS
    rows = rng.permutation(np.minimum(np.searchsorted(np.cumsum(weights), pointers), len(weights) - 1))
    return {
        name: Marginal(_estimate(values[:, axis], weights, errors[axis], span), values[rows, axis])
        for axis, (name, span) in enumerate(ranges.items())
    }


def means(found: dict[str, Marginal]) -> dict[str, float]:
    return {name: marginal.estimate.mean for name, marginal in found.items()}


def _correlation(draws: np.ndarray) -> np.ndarray:
    deviations = draws - draws.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(deviations, axis=1, keepdims=True)
    units = deviations / np.where(lengths > 0, lengths, 1)
    return units @ units.T


def fit_of(record: Record, run: Run) -> Fit:
    measured = np.asarray(record.outputs, float)
    sd = np.sqrt(np.diagonal(np.asarray(run.innovation_covariance, float), axis1=1, axis2=2))
    predicted = measured - np.asarray(run.innovation, float)
    sd = np.where(np.isnan(measured), np.nan, sd)
    return Fit(np.asarray(record.times, float), measured, predicted, sd, record.output_names, record.output_units)


def about_run(record: Record, run: Run) -> list[str]:
    trouble = run.status.message or collapse.message(run.collapsed_at)
    return [f"At the estimate: {trouble}"] * bool(trouble) + diagnose(run, record.output_names).warnings


def counted(count: int, noun: str, plural: str = "s") -> str:
    return f"{count} {noun}{plural * (count != 1)}"


def describe(filter: Filter, model: Model, replicates: int = 1) -> str:
    """Such as "optimal filter (256 particles, RungeKutta, 2 sub-steps)"."""
    scheme, details = filter.predict.scheme, []
    if particles := getattr(filter.predict, "particles", None):
        details.append(f"{replicates} × " * (replicates > 1) + counted(particles, "particle"))
    if isinstance(model, ContinuousModel):
        details.append(type(scheme).__name__)
        if count := getattr(scheme, "substeps", None):
            details.append(counted(count, "sub-step"))
    return f"{name_of(filter)} filter" + (f" ({', '.join(details)})" if details else "")


def provenance(key: PRNGKeyArray) -> dict[str, Any]:
    return {
        "versions": {package: version(package) for package in ("jaxsysid", "jax", "equinox", "numpy", "scipy")},
        "precision": jnp.result_type(float).name,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
    }


def result_of(
    problem: Problem,
    found: dict[str, Marginal],
    run: Run,
    rounds: list[Round],
    method: str,
    notes: list[str],
    key: PRNGKeyArray,
) -> Result:
    """`notes` are the search's own warnings, and `method` has a `{}` for the filter."""
    ranges = problem.unknowns.ranges
    samples = {name: found[name].draws for name in ranges}
    correlation = _correlation(np.stack(list(samples.values())))
    return Result(
        parameters={name: found[name].estimate for name in ranges},
        warnings=notes + cautions.about_posterior(ranges, samples, correlation) + about_run(problem.record, run),
        method=method.format(describe(problem.filter, problem.model)),
        ranges={name: (span.low, span.high) for name, span in ranges.items()},
        correlation=correlation,
        samples=samples,
        rounds=rounds,
        fit=fit_of(problem.record, run),
        provenance=provenance(key),
        model=problem.model.replace(means(found)),
    )
