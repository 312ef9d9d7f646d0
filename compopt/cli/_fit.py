"""`compopt fit`."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

import compopt
from compopt import plot
from compopt.cli._output import check_outputs, picture, print_json, print_table
from compopt.cli._task import Task, outcome, read_task, solve_options
from compopt.io import Model
from compopt.prox import ElasticNet
from compopt.selection import cross_validate, path
from compopt.selection._strength import with_strength
from compopt.typing import Array


def fit(arguments: argparse.Namespace) -> None:
    """fit a linear model to a file"""
    check_outputs(arguments)
    task = read_task(arguments, [arguments.solver])
    X, y = task.data.X, task.data.y
    assert y is not None
    problem, options = task.problem(), solve_options(arguments) | {"solver": arguments.solver}
    validation = None if arguments.cv is None else cross_validate(problem, cv=arguments.cv, **options)
    if validation:
        chosen = with_strength(problem.prox, validation.best_strength)
        assert isinstance(chosen, ElasticNet)
        task = replace(task, l1=chosen.l1, l2=chosen.l2)
    result = validation.result if validation else compopt.solve(problem, **options)

    notes = task.facts() | outcome(result)
    model = Model(result.x, result.intercept, task.loss, task.data.layout, problem.classes, notes)
    if arguments.output:
        model.save(arguments.output)

    report = (
        notes | {"nonzero": int(np.count_nonzero(result.x))} | _training_score(model, model.predict(X), y)
    )
    if validation:
        report |= {"folds": arguments.cv, "held_out_loss": float(validation.mean[validation.best_index])}
    if arguments.json:
        print_json(report | {"model": arguments.output})
    else:
        _print_report(task, result, report, arguments.output)
    if arguments.plot and validation:
        with picture(arguments.plot, panels=2) as (left, right):
            plot.cv_curve(validation, ax=left)
            plot.path(path(problem, validation.strengths, **options), task.data.layout.columns, ax=right)
    elif arguments.plot:
        with picture(arguments.plot) as axes:
            plot.convergence(result, against=arguments.against, measure=_measure(result), ax=axes)


def _measure(result: compopt.Result) -> str:
    return "objective" if result.gap is None else "gap"


def _training_score(model: Model, predictions: Array, y: Array) -> dict[str, float]:
    if model.classes is None:
        return {"training_rmse": float(np.sqrt(np.mean((predictions - y) ** 2)))}
    return {"training_accuracy": float(np.mean(predictions == y))}


def _print_report(task: Task, result: compopt.Result, report: dict[str, Any], output: str | None) -> None:
    epochs = "1 epoch" if result.n_epochs == 1 else f"{result.n_epochs} epochs"
    work = f"{epochs}, {result.passes:.1f} passes, {result.seconds:.3g} s"
    gap = "" if result.gap is None else f", at most {result.gap:.1e} above the minimum"
    if "training_rmse" in report:
        score = f"root mean square error {report['training_rmse']:.5g}"
    else:
        score = f"accuracy {report['training_accuracy']:.2%}"
    rows = [
        ["problem", str(task)],
        ["solver", f"{report['solver']}: {result.status} after {work}"],
        ["objective", f"{result.objective:.10g}{gap}"],
        ["non-zero", f"{report['nonzero']:,} of {result.x.size:,} coefficients"],
        ["training", score],
        ["model", output or "not saved: add --output FILE"],
    ]
    if "folds" in report:
        choice = f"loss {report['held_out_loss']:.5g} over {report['folds']} folds, which chose the penalty"
        rows.insert(-1, ["held out", choice])
    print_table(rows, left=2)
