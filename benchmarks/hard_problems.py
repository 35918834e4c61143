"""The studies of drifting parameters, chaos and substructures, each beside the filters that it must beat.

With JAXSYSID_DATA set, `tracking.py building` adds a recorded earthquake for the extended filter.
"""

import argparse
import dataclasses
import time
import warnings

import jax
import numpy as np

import jaxsysid as sid


def variants(name: str, default: str) -> dict[str, sid.studies.Study]:
    study = sid.studies.get(name)
    filters = {default: study.filter, **study.alternatives}
    return {label: dataclasses.replace(study, filter=filter) for label, filter in filters.items()}


def table(title: str, *headings: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'| --- ' * len(headings)}|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)


@dataclasses.dataclass
class Outcome:
    """Arrays over records, quantities and samples."""

    estimate: np.ndarray
    truth: np.ndarray
    held: np.ndarray
    seconds: float
    collapses: int


def follow(study: sid.studies.Study, seeds: range) -> Outcome:
    rows, seconds, collapses = [], [], 0
    for seed in seeds:
        case, start = study.case(seed), time.perf_counter()
        track = study.solve(case, seed)
        seconds.append(time.perf_counter() - start)
        collapses += any("collapsed" in warning for warning in track.warnings)
        bands = [(track.online[name], path) for name, path in case.paths.items()]
        rows.append([(band.estimate, path, (band.low < path) & (path < band.high)) for band, path in bands])
    return Outcome(*np.moveaxis(np.array(rows), 2, 0), float(np.median(seconds)), collapses)


def rms(values: np.ndarray, axis: tuple[int, ...] | None = None) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=axis))


def coverage(outcome: Outcome) -> str:
    shares = 100 * outcome.held.mean(axis=(0, 2))
    return f"{shares.min():.0f} to {shares.max():.0f} %"


def building(seeds: range) -> None:
    """The two filters that sample every parameter outright are slow, and run on a quarter of the records."""
    table("four-storey-building", "filter", "error in log k", "bands hold", "drop seen", "collapses", "s a record")
    for label, study in variants("four-storey-building", "extended").items():
        own = seeds if label in ("extended", "kernels") else seeds[: max(1, len(seeds) // 4)]
        found = follow(study, own)
        seen = f"{np.sum(found.estimate[:, 1, 200:251].min(axis=1) < 0.7 * 2e8)} of {len(own)}"
        error = rms(np.log(found.estimate / found.truth)[:, :4])
        row(label, error, coverage(found), seen, found.collapses, found.seconds)


def hysteresis(seeds: range) -> None:
    table("drifting-hysteresis", "filter", "error in log alpha", "bands hold", "collapses", "s a record")
    for label, study in variants("drifting-hysteresis", "guided").items():
        found = follow(study, seeds)
        row(label, rms(np.log(found.estimate / found.truth)[:, 0]), coverage(found), found.collapses, found.seconds)


def lorenz(seeds: range) -> None:
    table("lorenz", "filter", "median error", "worst", "bands hold", "collapses")
    for label, study in variants("lorenz", "regularised").items():
        found = follow(study, seeds)
        errors = rms((found.estimate - found.truth)[:, 1:, 10:], (1, 2))
        row(label, np.median(errors), errors.max(), coverage(found), found.collapses)


def isolated(seeds: range) -> None:
    table("isolated-building", "filter", "error in drift (mm)", "bands hold", "s a record")
    for label, study in variants("isolated-building", "rao_blackwellised").items():
        found = follow(study, seeds)
        row(label, 1e3 * rms(found.estimate - found.truth), coverage(found), found.seconds)


def repeated(study: sid.studies.Study, case: sid.studies.Case, particles: int, count: int) -> sid.filters.Run:
    predict = dataclasses.replace(study.filter.predict, particles=particles)
    filter = dataclasses.replace(study.filter, predict=predict)
    return sid.run_replicates(filter, case.model, case.record, key=jax.random.key(0), replicates=count).runs


def variances(run: sid.filters.Run) -> np.ndarray:
    """After the first sample, at which the state is known."""
    return np.diagonal(np.asarray(run.covariance), axis1=-2, axis2=-1)[..., 1:, :]


def chain(seeds: range) -> None:
    table("five-mass-chain", "filter", "particles", "mean off Kalman's, in sd", "variance off, relative")
    studies = variants("five-mass-chain", "rao_blackwellised")
    case = studies["kalman"].case(seeds[0])
    exact = sid.run(studies.pop("kalman").filter, case.model, case.record)
    for label, particles in (("plain", 500), *(("rao_blackwellised", count) for count in (500, 2000, 8000))):
        runs = repeated(studies[label], case, particles, len(seeds))
        off = (runs.mean - exact.mean)[:, 1:] / np.sqrt(variances(exact))
        row(label, particles, rms(off), rms(variances(runs) / variances(exact) - 1))


def link(seeds: range) -> None:
    table("nonlinear-link-states", "filter", "variance of the mean between runs, over the posterior's")
    for label, study in variants("nonlinear-link-states", "rao_blackwellised").items():
        runs = repeated(study, study.case(seeds[0]), 500, len(seeds))
        row(
            label, float(np.mean(np.var(np.asarray(runs.mean)[:, 1:], axis=0, ddof=1) / np.nanmean(variances(runs), 0)))
        )


PARTS = {part.__name__: part for part in (building, hysteresis, lorenz, chain, link, isolated)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--records", type=int, default=20)
    options = parser.parse_args()
    for part in set(options.parts) - set(PARTS):
        parser.error(f"{part} is not one of {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sid.filters.FilterWarning)
    for part in options.parts:
        PARTS[part](range(options.records))


if __name__ == "__main__":
    main()
