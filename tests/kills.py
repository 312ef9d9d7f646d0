"""Kills checkpointed solves at random moments, and checks that none is the worse for it.

python -m tests.kills 100
"""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import compopt
from compopt import _archive
from compopt.driver import _checkpoint
from tests.reference import STORAGES, random_twin

EPOCHS = 25


def survive(kills, folder):
    """Kill that many solves. Returns how many were finished from a file that a killed one had left."""
    problem = random_twin(0, 2000, 400, 0.05, l1=1e-3, l2=1e-5, intercept=True).problem(STORAGES["csr"])
    rng, path, finished = np.random.default_rng(0), Path(folder, "run.npz"), 0
    _checkpoint.PATIENCE = _checkpoint.LEAST_WAIT = 0  # so that many kills land inside a save

    def solve(seed, **options):
        return compopt.solve(
            problem, tol=0, max_epochs=EPOCHS, seed=seed, n_threads=1, working_set=False, **options
        )

    while kills:
        expected, saved = solve(finished), 0
        duration = solve(finished, checkpoint=path).seconds  # with the saves, which take most of it
        path.unlink()
        while kills and saved < EPOCHS:
            if (child := os.fork()) == 0:
                try:
                    solve(finished, checkpoint=path)
                    time.sleep(60)
                finally:
                    os._exit(1)
            time.sleep(rng.uniform(0, duration / 2))
            os.kill(child, signal.SIGKILL)
            assert os.waitpid(child, 0)[1] == signal.SIGKILL
            now = (
                len(_archive.load(path, "checkpoint", _checkpoint.VERSION)["history"]) if path.exists() else 0
            )
            assert now >= saved
            kills, saved = kills - 1, now
        assert solve(finished, checkpoint=path).x.tobytes() == expected.x.tobytes()
        path.unlink()
        finished += 1
    return finished


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        solves = survive(int(sys.argv[1]), scratch)
    print(f"{sys.argv[1]} kills over {solves} solves: all ended on the same bits")
