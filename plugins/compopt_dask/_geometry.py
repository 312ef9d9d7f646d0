"""The curvature of a problem on a cluster, from its column sums and the partitions' Hessians."""

import dataclasses
import math

import numpy as np

from compopt import Plan, Run, Snapshot, State
from compopt._geometry import geometry_of
from compopt._geometry.linear import LinearGeometry
from compopt._kernels.sampling import Sampler
from compopt.problem._full_metric import full_metric
from compopt.tuning import _safeguard, _sampling, _scaling
from compopt.tuning._options import Levers
from compopt.typing import Floats
from compopt_dask._partition import Partition
from compopt_dask._problem import DaskProblem
from compopt_dask._rounds import Answer
from compopt_dask._steps import OpenPlan

#: A Hessian is sent only for this many unknowns or fewer, when it is at most half a megabyte.
LARGEST_HESSIAN = 256
#: The rows that each partition samples for a Hessian, for each unknown.
HESSIAN_ROWS = 200


class RemoteGeometry(LinearGeometry):
    """The diagonal metric and the residual are inherited, since they need only sums over the rows."""

    def __init__(self, problem: DaskProblem) -> None:
        super().__init__(problem)  # type: ignore[arg-type]
        self.rounds = problem._rounds

    def own_plan(self, options: Levers, snapshot: Snapshot, state: State, run: Run) -> Plan:
        problem, free = self.problem, options.batch_size is None and options.inner_steps is None
        if options.preconditioning and free and self.hessian_cost(0) < math.inf:
            sample = HESSIAN_ROWS * problem.size * 2 ** min(state["rejections"], 30)
            hessian = self.sampled_hessian(snapshot, sample, state["damping"], run)
            if np.isfinite(hessian).all():
                _safeguard.recover(state)
                metric = full_metric(hessian, self.centres, problem.prox, problem.shape)
                return Plan(state["trust"], problem.n_samples, 1, None, metric)
        state["epochs"] = state.get("epochs", -1) + 1
        levers = Levers(**{field.name: getattr(options, field.name) for field in dataclasses.fields(Levers)})
        verdict = {key: state[key] for key in (*_safeguard.start(), "epochs")}
        return OpenPlan(state["trust"], options=levers, state=verdict)

    def hessian_cost(self, n_rows: int) -> float:
        return super().hessian_cost(n_rows) if self.problem.size <= LARGEST_HESSIAN else math.inf

    def null_intercept(self) -> None:
        return None  # it would need the targets

    def full_hessian(self, snapshot: Snapshot, damping: float, run: Run) -> Floats:
        return self.sampled_hessian(snapshot, math.inf, damping, run)

    def sampled_hessian(self, snapshot: Snapshot, sample: float, damping: float, run: Run) -> Floats:
        """From about `sample` rows of each partition."""
        return self.rounds.ask(_hessian, run, snapshot.point, sample, damping, seeded=True)["hessian"]


def _hessian(partition: Partition, run: Run, point: Floats, sample: float, damping: float) -> Answer:
    geometry, snapshot, n = geometry_of(partition), partition.recall(point, run), partition.n_samples
    if 3 * sample > n:
        return {"hessian": geometry.full_hessian(snapshot, damping, run)}
    # In the scaled norm, the few rows that hold a rare feature are long, and so are not missed.
    run.options["scaling"] = True
    _, norms = _scaling.metric_and_norms(partition, snapshot, {}, run, allowed=True, insist=True)
    law, _ = _sampling.choose(norms * geometry.row_bends(snapshot, damping), {}, allowed=True)
    rows, importance = Sampler(n, int(sample), run.new_seed(), law).draw(1)
    return {"hessian": geometry.hessian(snapshot, rows, importance, damping, run)}
