"""Paths and cross-validation on ordinary tables."""

import compopt
from asv_bench.problems import SETS
from asv_bench.suites._common import load


class OrdinaryTables:
    """A lasso at 100 strengths, problem included."""

    params = (list(SETS["tables"]),)
    param_names = ("problem",)

    def setup(self, problem):
        self.case = load(problem)
        compopt.solvers()

    def time_path(self, problem):
        if not compopt.path(self.case.problem(), self.case.l1).converged:
            raise RuntimeError("the path did not converge")

    def time_ten_folds(self, problem):
        compopt.cross_validate(self.case.problem(), self.case.l1, cv=10)
