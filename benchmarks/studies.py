"""Every constant-parameter study over many records, beside maximum likelihood on the same records.

python benchmarks/studies.py [STUDY ...] [--records 20] [--first-seed 0]
"""

import argparse

import jaxsysid as sid
from jaxsysid.studies.judging import judge


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="STUDY", default=sid.studies.names())
    parser.add_argument("--records", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.records)
    print("| study | parameter | RMS error | maximum likelihood | ratio | truth in interval | s a record | passes |")
    print("| --- " * 8 + "|")
    for name in options.names:
        for parameter, score in judge(sid.studies.get(name), seeds).items():
            print(
                f"| `{name}` | `{parameter}` | {100 * score.error:.2f} % | {100 * score.reference_error:.2f} % "
                f"| {score.error / score.reference_error:.2f} | {score.covered} of {score.records} "
                f"| {score.seconds:.1f} | {'yes' if score.passes else 'no'} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
