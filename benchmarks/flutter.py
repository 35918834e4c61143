"""The three modal trackers on the `flutter` study: error, coverage, alarms and cost.

The alarm counts are for the mode that loses its damping, and for any mode on records whose damping stays at 3 %.
The convolution filter is slow and far off, and runs on a quarter of the records.
"""

import argparse
import dataclasses
import time
from functools import partial

import numpy as np

import jaxsysid as sid
from jaxsysid.estimation import ModalTracker
from jaxsysid.studies import flutter

STUDY = sid.studies.get("flutter")
TRACKERS = {
    "kalman": ModalTracker(),
    "recursive": ModalTracker("recursive"),
    "convolution": ModalTracker("convolution"),
    "convolution:range": ModalTracker("convolution", intervals="range"),
}


def judge(name: str, seeds: range) -> None:
    study = dataclasses.replace(STUDY, tracker=TRACKERS[name])
    steady = dataclasses.replace(study, paths=partial(flutter.approach, final_damping=0.03))
    errors, held, alarms, seconds = [], [], [], []
    for seed in seeds:
        case, start = study.case(seed), time.perf_counter()
        track = study.solve(case, seed)
        seconds.append(time.perf_counter() - start)
        pairs = [
            (track.bands[key], np.interp(track.times, case.record.times, path)) for key, path in case.paths.items()
        ]
        errors.append([(band.estimate - path) / (1 if index % 2 else path) for index, (band, path) in enumerate(pairs)])
        held.append([(band.low < path) & (path < band.high) for band, path in pairs])
        alarms += [alarm.time for alarm in track.alarms if alarm.name == "mode2.damping_ratio"][:1]
    false = sum(bool(steady.solve(steady.case(seed), seed).alarms) for seed in seeds)
    error, coverage = 100 * np.sqrt(np.nanmean(np.square(errors), axis=(0, 2))), 100 * np.mean(held, axis=(0, 2))
    print(
        f"| {name} | {error[0]:.2f}, {error[2]:.2f} | {error[1]:.2f}, {error[3]:.2f} "
        f"| {coverage[0]:.0f}, {coverage[2]:.0f} | {coverage[1]:.0f}, {coverage[3]:.0f} "
        f"| {len(alarms)} of {len(seeds)}, at {np.median(alarms or np.nan):.0f} s | {false} of {len(seeds)} "
        f"| {flutter.APPROACH / np.median(seconds):.0f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trackers", nargs="*", default=list(TRACKERS), help=", ".join(TRACKERS))
    parser.add_argument("--records", type=int, default=20)
    options = parser.parse_args()
    for name in set(options.trackers) - set(TRACKERS):
        parser.error(f"{name} is not one of {', '.join(TRACKERS)}")
    errors = "frequency error (%) | damping error (points) | frequency held (%) | damping held (%)"
    print(f"| tracker | {errors} | alarms | false alarms | times real time |\n" + "| --- " * 8 + "|")
    for name in options.trackers:
        judge(name, range(max(1, options.records // (4 if name.startswith("convolution") else 1))))


if __name__ == "__main__":
    main()
