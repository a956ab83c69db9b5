"""rc.solve with no dt, against the SDE's own value.

python experiments/continuum.py [--group field exits unlike] [--only NAME ...] [--seeds 3]
"""

import argparse
import functools
import math
import time
from pathlib import Path

from field import FIELD
from shared import REFERENCES, in_parallel, print_heading, print_row
from unlike import UNLIKE

import rarecontrol as rc


def _exits():
    for name in ("ou_exit", "well_committor"):
        for entry in REFERENCES[name]["values"]:
            settings = {key: value for key, value in entry.items() if key != "probability"}
            label = ",".join([name, *(f"{key}={value}" for key, value in settings.items())])
            build = functools.partial(rc.named_problem, name, dt=None, **settings)
            yield label, (build, math.log(entry["probability"]))


GROUPS = {"field": FIELD, "exits": dict(_exits()), "unlike": UNLIKE}
# Some separate values take minutes. Delete this folder after changing a problem.
KEPT = Path("runs/separate")


def known_value(group, name):
    known, kept = GROUPS[group][name][1], KEPT / f"{name}.txt"
    if not callable(known):
        return known
    if not kept.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        kept.write_text(str(float(known())))
    return float(kept.read_text())


def measure(group, name, known, seed, options):
    build = GROUPS[group][name][0]
    started = time.perf_counter()
    try:
        result = rc.solve(build(), options.rtol, seed, seconds=options.seconds)
    except rc.RareControlError as error:
        return name, seed, error
    seconds = round(time.perf_counter() - started)
    if options.verbose:
        print(name, result, sep="\n")
    miss = result.log_value - known
    how = result.method, result.scheme, result.dt, seconds
    errors = f"{miss:+.2%}", f"{result.log_stderr:.2%}", f"{miss / result.log_stderr:+.1f}"
    return name, seed, *how, *errors, result.reliable


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", nargs="*", default=list(GROUPS), choices=GROUPS)
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rtol", type=float, default=0.01)
    parser.add_argument("--seconds", type=float, default=840)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    names = [(g, n) for g in options.group for n in GROUPS[g] if n in (options.only or [n])]
    values = in_parallel(known_value, names, options.jobs)
    cases = [
        (*name, known, seed, options)
        for name, known in zip(names, values, strict=True)
        for seed in range(options.seeds)
    ]
    columns = "problem, seed, control, scheme, dt, seconds, miss in log A, s.e., z, reliable"
    print_heading(*columns.split(", "))
    for row in in_parallel(measure, cases, options.jobs):
        print_row(*row)
