"""The studies whose parameters change, over many records.

With JAXSYSID_DATA set, the building is also shaken by the El Centro record in that folder.
"""

import argparse
import dataclasses
import os
from pathlib import Path

import jax
import numpy as np

import jaxsysid as sid

DAMAGED = sid.studies.get("damaged-duffing")
FILTERS = {"extended": DAMAGED.filter, **DAMAGED.alternatives}


def recovered_at(case: sid.studies.Case, filter: sid.filters.Filter, adaptive: bool) -> float:
    """The time from which the online stiffness stays within 10 % of the truth."""
    walks = {name: dataclasses.replace(walk, adaptive=adaptive) for name, walk in case.unknowns.items()}
    model = sid.models.augment(case.model, walks)
    stiffness = model.values(sid.run(filter, model, case.record, keep=["moments"]).mean)["stiffness"]
    return case.record.times[np.flatnonzero(np.abs(stiffness / case.paths["stiffness"] - 1) > 0.1).max()]


def following(seeds: range) -> None:
    cases = [DAMAGED.case(seed) for seed in seeds]
    print("| filter | walk | within 10 % by 15 s | median time (s) |\n| --- | --- | --- | --- |")
    for name, filter in FILTERS.items():
        for adaptive in (True, False):
            times = np.array([recovered_at(case, filter, adaptive) for case in cases])
            median = "never" if np.median(times) >= DAMAGED.duration else f"{np.median(times):.1f}"
            print(
                f"| {name} | {'adaptive' if adaptive else 'small'} | {np.sum(times < 15)} of {len(times)} | {median} |",
                flush=True,
            )


def changes(seeds: range, name: str) -> None:
    study = dataclasses.replace(DAMAGED, filter=FILTERS[name])
    tracks = [study.solve(study.case(seed)) for seed in seeds]
    found = [track.changes[0] for track in tracks if len(track.changes) == 1]
    print(f"{name}: exactly one change on {len(found)} of {len(tracks)} damaged records")
    times, (sizes, sds) = np.array([change.time for change in found]), np.array([c.sizes["stiffness"] for c in found]).T
    # The stiffness falls between the samples at 9.99 and 10 s.
    held = sum(change.earliest <= 10.005 and change.latest >= 9.985 for change in found)
    print(f"  time: RMS error {np.sqrt(np.mean((times - 10) ** 2)):.3f} s, interval holds {held}")
    held = np.sum(np.abs(sizes + 2.25) < 1.96 * sds)
    print(f"  size: RMS error {np.sqrt(np.mean((sizes + 2.25) ** 2)):.3f} of 2.25, interval holds {held}")
    sound = dataclasses.replace(study, paths=lambda times, key: {"stiffness": np.full(len(times), 6.0)})
    cases = [sound.case(seed) for seed in seeds]
    ranges = {unknown: (0.4 * walk.start, 8 * walk.start) for unknown, walk in study.unknowns.items()}
    for label, unknowns in (("the study's walks", study.unknowns), ("ranges only", ranges)):
        tracks = [sid.track(case.model, case.record, unknowns, filter=study.filter) for case in cases]
        held = np.mean([(track.bands["stiffness"].low < 6) & (track.bands["stiffness"].high > 6) for track in tracks])
        false = sum(bool(track.changes) for track in tracks)
        print(
            f"  undamaged, {label}: a false change on {false} of {len(tracks)}; the band holds {100 * held:.0f} %",
            flush=True,
        )


def building(seeds: range) -> None:
    study = sid.studies.get("four-storey-building")
    motions = {"white": study}
    for file in Path(os.environ.get("JAXSYSID_DATA", "/absent")).glob("el_centro/*.AT2"):
        motions["El Centro"] = dataclasses.replace(
            study, hold="cubic", excitation=lambda t, key, f=file: sid.excitation.ground_motion(t, f)
        )
    print("| base motion | k2 under 70 % within 1 s | slowest (s) | coverage, worst and best | RMS error in log k |")
    print("| --- " * 5 + "|")
    for label, shaken in motions.items():
        delays, held, errors = [], [], []
        for case in map(shaken.case, seeds):
            online, times = shaken.solve(case).online, case.record.times
            fallen = (times >= 4) & (online["storey2.stiffness"].estimate < 0.7 * 2e8)
            delays.append(times[fallen][0] - 4 if fallen.any() else np.inf)
            held.append(
                [np.mean((online[name].low < path) & (path < online[name].high)) for name, path in case.paths.items()]
            )
            errors += [np.log(online[name].estimate / path) for name, path in case.paths.items() if "stiffness" in name]
        coverage = 100 * np.mean(held, axis=0)
        print(
            f"| {label} | {np.sum(np.array(delays) <= 1)} of {len(delays)} | {max(delays):.2f} "
            f"| {coverage.min():.0f} %, {coverage.max():.0f} % | {np.sqrt(np.mean(np.square(errors))):.3f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["following", "changes", "building"], help="by default all three")
    parser.add_argument("--records", type=int, default=20)
    parser.add_argument("--filter", choices=FILTERS, default="extended", help="the one that seeks the changes")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    parts = {"following": following, "changes": lambda seeds: changes(seeds, options.filter), "building": building}
    for part in options.parts:
        parts[part](range(options.records))


if __name__ == "__main__":
    main()
