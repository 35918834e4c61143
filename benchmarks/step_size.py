"""Error against step size and run time for every Gaussian filter on `chaotic-duffing`.

Each filter takes one step a sample, and runs the augmented method. The error is the largest RMS error of the
three parameters over the records. The time is that of one pass, once compiled.
"""

import argparse
import dataclasses
import time

import numpy as np

import jaxsysid as sid

FILTERS = {
    "extended, Euler": sid.filters.extended(scheme=sid.schemes.EulerMaruyama(1)),
    "extended, Runge-Kutta": sid.filters.extended(scheme=sid.schemes.RungeKutta(1)),
    "unscented, Runge-Kutta": sid.filters.unscented(scheme=sid.schemes.RungeKutta(1)),
    "LTL": sid.filters.ltl(),
    "MTrL, 2 samples": sid.filters.mtrl(2),
}
STEPS = (0.001, 0.002, 0.005, 0.01)


def cell(study: sid.studies.Study, cases: list[sid.studies.Case]) -> str:
    errors, seconds = [], []
    for case in cases:
        start = time.perf_counter()
        try:
            result = study.solve(case)
        except ValueError as error:
            return "refused as unstable" if "unstable" in str(error) else "diverges"
        seconds.append((time.perf_counter() - start) / len(result.rounds))
        errors.append([result.parameters[name].mean / truth - 1 for name, truth in case.truth.items()])
    return f"{100 * np.sqrt(np.mean(np.square(errors), axis=0)).max():.2g} %, {min(seconds):.2g} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=3)
    records = parser.parse_args().records
    print(f"| h (s) | {' | '.join(FILTERS)} |\n{'| --- ' * (1 + len(FILTERS))}|")
    for dt in STEPS:
        study = dataclasses.replace(sid.studies.get("chaotic-duffing"), dt=dt)
        cases = [study.case(seed) for seed in range(records)]
        cells = [cell(dataclasses.replace(study, filter=filter), cases) for filter in FILTERS.values()]
        print(f"| {dt} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
