"""Solving one random problem, twice, and judging both results."""

import time
import warnings
from typing import NamedTuple

import numpy as np

import compopt
from compopt import registry
from compopt.driver._route import able_solvers
from compopt.tuning import VarianceReduced
from tests.differential.crossed import Path
from tests.differential.families import BY_NAME, family_of
from tests.differential.judge import faults
from tests.differential.trial import Trial

#: The seconds that a solve is given, in memory and on a cluster.
MAX_TIME, MAX_CLUSTER_TIME = 3, 20
FINISHED = ("converged", "stationary", "no_minimiser")


class Report(NamedTuple):
    family: str
    #: What to count, and a line for each fault and for each default run that did not finish.
    outcomes: list
    lines: list
    seconds: float = 0.0


def make(family, seed):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return BY_NAME[family](np.random.default_rng(seed))


def run(seed, family=None):
    began, family = time.process_time(), family or family_of(seed)
    trial, lines = make(family, seed), []
    max_time = MAX_CLUSTER_TIME if trial.partitions else MAX_TIME
    outcomes = [
        "oracle: "
        + (
            "optimum"
            if trial.exact
            else "bound"
            if not isinstance(trial, Trial) or trial.witness
            else "failed"
        )
    ]
    with warnings.catch_warnings(), np.errstate(all="ignore"), trial.problem() as problem:
        warnings.simplefilter("ignore")
        if not able_solvers(problem):  # none takes a third party's concave prox with no tangent
            return Report(family, ["refused"], [])
        for label, settings in (("default", {}), ("second", _second_run(seed, problem))):
            try:
                results, found = _attempt(
                    trial, problem, settings, seed=seed, n_threads=1 + seed % 2, max_time=max_time
                )
            except Exception as error:
                result, found = None, [f"raised {error!r}"]
            else:
                result = next((one for one in results if one.status not in FINISHED), results[-1])
                outcomes.append(f"{label}: {result.status}")
            if found:
                outcomes.append("FAULT")
                lines.append(f"FAULT {family} {seed}: {found} {trial} {settings} {result}")
            elif not settings and result.status not in FINISHED and "inexact_prox" not in result.options:
                outcomes += ["default: no minimiser, unnoticed"] * bool(trial.unbounded)
                lines.append(f"unfinished {family} {seed}: {trial} unbounded={trial.unbounded} {result}")
    return Report(family, outcomes, lines, time.process_time() - began)


def _attempt(trial, problem, settings, **options):
    """The results of a solve, a path or some folds, and their false claims."""
    if isinstance(trial, Path):
        return trial.attempt(**options, **settings)
    result = compopt.solve(problem, x0=getattr(trial, "x0", None), **options, **settings)
    is_trial = isinstance(trial, Trial)
    return [result], faults(trial, result, symmetric=not settings) if is_trial else trial.faults(result)


def _second_run(seed, problem):
    """Any solver that takes the problem, cut short, and often kept from the Hessian that small ones get."""
    rng = np.random.default_rng([seed, 1])
    name = str(rng.choice(sorted(able_solvers(problem))))
    plain = isinstance(registry.create("solver", name), VarianceReduced) and rng.random() < 0.7
    return {"solver": name, "max_epochs": 25} | ({"preconditioning": False} if plain else {})
