"""Whole solves with default options: time, peak memory and passes to accuracy."""

import math
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import compopt
from asv_bench.problems import SETS, TARGET
from asv_bench.suites import _common
from asv_bench.suites._common import bytes_of, load, peak_bytes, solved, unit, with_optimum


class _Solve(_common.Slow):
    def setup(self, problem, solver="ms2gd"):
        self.case, self.solver = with_optimum(problem), solver
        compopt.solvers()  # discovery happens once, as an import does

    def time_solve(self, *params):
        solved(self.case, self.solver)

    @unit("passes")
    def track_passes_to_target(self, *params):
        history = solved(self.case, self.solver).history
        return next((r["passes"] for r in history if self.case.error(r["objective"]) <= TARGET), math.nan)

    @unit("% of X")
    def track_peak_extra_memory(self, *params):
        """Target: under 25% on mnist-l2 and covtype-l2."""
        return 100 * peak_bytes(lambda: solved(self.case, self.solver)) / bytes_of(self.case.X)


class EachProblem(_Solve):
    params = ([*SETS["main"], *SETS["losses"]],)
    param_names = ("problem",)


class EachSolver(_Solve):
    params = (["rcv1-l2", "a9a-l1"], ["ms2gd", "prox-svrg", "s2gd", "svrg", "saga"])
    param_names = ("problem", "solver")


class ThirtyEpochs(_common.Slow):
    """The solvers that are not expected to reach the target soon. Target: sgd within 5%."""

    params = (["sgd", "prox-gradient", "fista"],)
    param_names = ("solver",)

    def setup(self, solver):
        if solver not in compopt.solvers():
            raise NotImplementedError  # asv's way to skip: an older commit may lack a solver
        self.case = with_optimum("rcv1-l2")

    def _solve(self, solver):
        return compopt.solve(self.case.problem(), solver, tol=0, max_epochs=30, seed=0)

    def time_solve(self, solver):
        self._solve(solver)

    @unit("relative error")
    def track_error(self, solver):
        return self.case.error(self._solve(solver).objective)

    @unit("% of X")
    def track_peak_extra_memory(self, solver):
        return 100 * peak_bytes(lambda: self._solve(solver)) / bytes_of(self.case.X)


class CompiledPluginLoss(_common.Slow):
    """Target: a loss compiled outside the package is within 10% of the same work with a built-in one."""

    params = (["logistic", "example-logistic"],)
    param_names = ("loss",)

    def setup(self, loss):
        if "example-logistic" not in compopt.registry.names("loss"):
            raise NotImplementedError  # plugins/example is not installed
        case = load("rcv1-l2")
        self.problem = compopt.LinearProblem(case.X, case.y, loss, compopt.prox.L2(case.l2))

    def time_ten_epochs(self, loss):
        compopt.solve(self.problem, "svrg", step_size=0.5, batch_size=8, tol=0, max_epochs=10, seed=0)


class SideBySide(_common.Slow):
    """Target: two one-thread solves of one problem, in two Python threads, take about the time of one."""

    params = (["rcv1-l2", "mnist-l2"], [1, 2])
    param_names = ("problem", "solves")

    def setup(self, problem, solves):
        self.problem = load(problem).problem()
        compopt.solvers()

    def time_solves(self, problem, solves):
        with ThreadPoolExecutor(solves) as pool:
            list(pool.map(lambda seed: compopt.solve(self.problem, seed=0, n_threads=1), range(solves)))


class Checkpoints(_common.Slow):
    """Target: saving costs under 5% of a run of several seconds."""

    params = ([False, True],)
    param_names = ("saving",)

    def setup(self, saving):
        self.problem = load("rcv1-l2-weak").problem()
        compopt.solvers()

    def time_300_epochs(self, saving):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "run.npz") if saving else None
            compopt.solve(self.problem, tol=0, max_epochs=300, seed=0, scaling=False, checkpoint=path)
