"""Every constant-parameter study over many records, beside maximum likelihood on the same records.

STUDY:FILTER runs one of a study's alternative filters, as in beam:particles, and STUDY:auto leaves the method and
the filter to the library. By default everything runs.
"""

import argparse
import dataclasses

import jax

import jaxsysid as sid
from jaxsysid.studies.judging import judge


def every_run() -> list[str]:
    constant = [study for study in map(sid.studies.get, sid.studies.names()) if study.is_constant]
    return [
        study.name + suffix
        for study in constant
        for suffix in ["", ":auto", *(f":{key}" for key in study.alternatives)]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="STUDY[:FILTER]", default=every_run())
    parser.add_argument("--records", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    for run in set(options.runs) - set(every_run()):
        parser.error(f"{run} is not one of {', '.join(every_run())}")
    seeds = range(options.first_seed, options.first_seed + options.records)
    print("| study | parameter | RMS error | maximum likelihood | ratio | truth in interval | s a record | passes |")
    print("| --- " * 8 + "|")
    held = []
    for run in options.runs:
        name, _, alternative = run.partition(":")
        study = sid.studies.get(name)
        study = dataclasses.replace(study, filter=study.alternatives.get(alternative, study.filter))
        if alternative == "auto":
            study = dataclasses.replace(study, filter=None, method="auto", allowed_ratio=1.3, sufficient_error=0)
        for parameter, score in judge(study, seeds).items():
            held += [(score.covered, score.records)] * (alternative == "auto")
            print(
                f"| `{run}` | `{parameter}` | {100 * score.error:.3g} % | {100 * score.reference_error:.3g} % "
                f"| {score.error / score.reference_error:.2f} | {score.covered} of {score.records} "
                f"| {score.seconds:.1f} | {'yes' if score.passes else 'no'} |",
                flush=True,
            )
        # Each compiled kernel takes a memory map, and Linux allows a process about 65,000.
        jax.clear_caches()
    if held:
        covered, total = map(sum, zip(*held, strict=True))
        print(f"\nauto: {covered} of {total} intervals hold the truth, {100 * covered / total:.1f} %")


if __name__ == "__main__":
    main()
