"""Solve random problems, and count the outcomes by family. It fails if any claim was false."""

import argparse
import faulthandler
import signal
import sys
from collections import Counter, defaultdict

import joblib

from tests.differential.families import BY_NAME, family_of
from tests.differential.running import MAX_CLUSTER_TIME, Report, run

#: A problem that takes this many seconds has not heard `max_time`.
PATIENCE = 5 * MAX_CLUSTER_TIME
#: After this many more, it is stuck where no signal is heard.
GRACE = 60


class Hang(BaseException):
    pass


def watched(seed, family):
    """`run`, under a watchdog. A hang that no signal can break ends the process, with a traceback."""

    def ring(*_):
        print(f"{family} {seed} hangs", file=sys.stderr, flush=True)
        raise Hang

    signal.signal(signal.SIGALRM, ring)
    signal.alarm(PATIENCE)
    faulthandler.dump_traceback_later(PATIENCE + GRACE, exit=True, file=sys.__stderr__)
    try:
        return run(seed, family)
    except (Hang, Exception) as error:
        return Report(family, ["FAULT"], [f"FAULT {family} {seed}: {error!r}"])
    finally:
        signal.alarm(0)
        faulthandler.cancel_dump_traceback_later()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--family", choices=BY_NAME, help="by default, each has its share of the seeds")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    tasks = (joblib.delayed(watched)(seed, arguments.family or family_of(seed)) for seed in seeds)
    counts = defaultdict(Counter)
    for report in joblib.Parallel(arguments.jobs, return_as="generator")(tasks):
        for name in (report.family, "all"):
            counts[name].update(["problems", *report.outcomes])
            counts[name]["CPU seconds"] += report.seconds
        for line in report.lines:
            print(line, flush=True)
    for name in [*filter(counts.__contains__, BY_NAME), "all"]:
        print(name)
        for outcome, count in sorted(counts[name].items()):
            print(f"{count:9.0f}  {outcome}")
    return bool(counts["all"]["FAULT"])


if __name__ == "__main__":
    sys.exit(main())
