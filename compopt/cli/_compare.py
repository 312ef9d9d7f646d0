"""`compopt compare` and `compopt demo`: several solvers on one problem."""

import argparse
import sys
import warnings
from typing import Any

import compopt
from compopt import plot, registry
from compopt.cli._output import check_outputs, picture, print_json, print_table
from compopt.cli._specs import Spec
from compopt.cli._task import Task, outcome, read_task, solve_options
from compopt.datasets import make_rcv1_like
from compopt.io import Dataset, Layout

DEMO_SOLVERS = ["ms2gd", "s2gd", "prox-svrg", "sgd"]
#: Enough for the variance-reduced solvers to converge, and to show that sgd does not.
DEMO_EPOCHS = 30


def compare(arguments: argparse.Namespace) -> None:
    """run several solvers on one problem"""
    check_outputs(arguments)
    task = read_task(arguments, arguments.solvers or [])
    results = _race(task, arguments.solvers or _able(task.problem()), solve_options(arguments))
    if arguments.json:
        print_json(task.facts() | {"results": [outcome(result) for result in results.values()]})
    else:
        print(f"{task}\n")
        _print_results(results)
    if arguments.plot:
        with picture(arguments.plot) as axes:
            plot.convergence(results, against=arguments.against or "passes", ax=axes)


def demo(arguments: argparse.Namespace) -> None:
    """compare four solvers on generated text data"""
    X, y = make_rcv1_like()
    task = Task(Dataset(X, y, Layout(X.shape[1])), Spec("logistic", {}), l1=0, l2=1 / len(y), intercept=False)
    print(f"Generated text data: {task}\n", flush=True)
    options = {"max_epochs": DEMO_EPOCHS, "seed": 0, "progress": sys.stderr.isatty()}
    _print_results(_race(task, DEMO_SOLVERS, options))
    print("\nThe gap is a proven bound on the distance from the objective to its minimum.")


def _able(problem: compopt.Problem) -> list[str]:
    """The solvers that can take the problem, but for "auto", which is one of the others."""
    solvers = {name: registry.create("solver", name) for name in compopt.solvers()}
    return [
        name
        for name, one in solvers.items()
        if name != "auto"
        and one.needs <= problem.abilities
        and problem.traits <= one.takes
        and one.objection(problem) is None
    ]


def _race(task: Task, solvers: list[str], options: dict[str, Any]) -> dict[str, compopt.Result]:
    results = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", compopt.ConvergenceWarning)  # the table says as much
        for name in dict.fromkeys(solvers):
            # A problem each, so that no solver gains from what an earlier one left prepared.
            results[name] = compopt.solve(task.problem(), name, **options)
    return results


def _print_results(results: dict[str, compopt.Result]) -> None:
    rows = [["solver", "status", "epochs", "passes", "seconds", "objective", "gap"]]
    for name, one in results.items():
        gap = "-" if one.gap is None else f"{one.gap:.1e}"
        work = [str(one.n_epochs), f"{one.passes:.1f}", f"{one.seconds:.3f}"]
        rows.append([name, one.status, *work, f"{one.objective:#.10g}", gap])
    print_table(rows, left=2)
