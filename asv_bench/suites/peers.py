"""compopt beside scikit-learn, and beside the fastest peer of each everyday job. The race has more."""

import functools
import tempfile
from pathlib import Path

import compopt
from asv_bench.calibration import TOLERANCES, loosest
from asv_bench.contenders import PEERS, fit_compopt, timed
from asv_bench.problems import RECIPES, SETS
from asv_bench.suites import _common
from asv_bench.suites._common import bytes_of, load, peak_bytes, solved, unit, with_optimum
from asv_bench.worker import Run

_RIVALS = {
    "rcv1-l2": ["saga"],
    "news20-multinomial": ["lbfgs", "newton-cg", "saga"],
    "mnist-multinomial": ["lbfgs", "newton-cg", "saga"],
    "randhie-poisson": ["lbfgs", "newton-cholesky"],
}


@functools.cache
def _loosest_tolerance(problem, solver):
    case = with_optimum(problem)

    def attempt(tol):
        seconds, _, solution = timed(lambda: PEERS[solver].fit(case, tol, 1))
        return Run(seconds, seconds, case.objective(*solution))

    setting = loosest(attempt, case)
    if setting.failure:
        raise RuntimeError(f"{solver} {setting.failure} on {problem}")
    return TOLERANCES[setting.rung]


class AgainstScikitLearn(_common.Slow):
    """Targets: twice as fast as SAGA on rcv1-l2, and faster than any on the rest."""

    params = (list(_RIVALS), ["compopt", "lbfgs", "newton-cg", "newton-cholesky", "saga"])
    param_names = ("problem", "solver")

    def setup(self, problem, solver):
        if solver not in ["compopt", *_RIVALS[problem]]:
            raise NotImplementedError
        case = load(problem)
        compopt.solvers()
        if solver == "compopt":
            self.fit = functools.partial(solved, case)
        else:
            self.fit = functools.partial(PEERS[solver].fit, case, _loosest_tolerance(problem, solver), 1)

    def time_to_target(self, problem, solver):
        self.fit()


class Everyday(_common.Slow):
    """Target: faster than the peer, which has one thread and its loosest tolerance, if it is installed."""

    params = (list(SETS["everyday"]), ["compopt", "peer"])
    param_names = ("job", "contender")

    def setup(self, job, contender):
        case, peer = load(job), RECIPES[job].favourite
        compopt.solvers()
        if contender == "compopt":
            self.fit = functools.partial(fit_compopt, case, None, 1)
        elif PEERS[peer].accepts(case):
            self.fit = functools.partial(PEERS[peer].fit, case, _loosest_tolerance(job, peer), 1)
        else:
            raise NotImplementedError

    @unit("seconds")
    def track_time_to_target(self, job, contender):
        return min(timed(self.fit)[0] for _ in range(3))  # some peers time themselves


class ReadLibsvm(_common.Slow):
    """rcv1 as uncompressed text. Targets: five times as fast, in at most twice the memory of the result."""

    params = (["compopt", "scikit-learn"],)
    param_names = ("library",)

    def setup(self, library):
        from sklearn.datasets import dump_svmlight_file, load_svmlight_file

        self.folder = tempfile.TemporaryDirectory()
        self.path = str(Path(self.folder.name) / "rcv1.svm")
        case = load("rcv1-l2")
        dump_svmlight_file(case.X, case.y, self.path, zero_based=False)
        self.read = compopt.io.read if library == "compopt" else load_svmlight_file

    def teardown(self, library):
        self.folder.cleanup()

    def time_read(self, library):
        self.read(self.path)

    @unit("× the result")
    def track_peak_memory(self, library):
        return peak_bytes(lambda: self.read(self.path)) / bytes_of(load("rcv1-l2").X)
