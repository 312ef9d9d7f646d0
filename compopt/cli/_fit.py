"""`compopt fit`."""

import argparse
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np

import compopt
from compopt import plot
from compopt._archive import descriptor
from compopt.cli._checks import remark_on_rare_classes
from compopt.cli._errors import error_report, errors_of
from compopt.cli._output import check_outputs, picture, print_json
from compopt.cli._score import CONSTANT, Score, constant_model
from compopt.cli._summary import coefficients, contrasts, favoured, pairs, print_summary
from compopt.cli._task import Task, outcome, read_task, solve_options
from compopt.io import Model
from compopt.prox import ElasticNet
from compopt.selection import CVResult, cross_validate, path
from compopt.selection._strength import with_strength
from compopt.typing import Array


def fit(arguments: argparse.Namespace) -> None:
    """fit a linear model to a file"""
    check_outputs(arguments)
    # A model that goes down a pipe must not have its summary behind it.
    with redirect_stdout(
        sys.stderr if arguments.output and descriptor(arguments.output) == 1 else sys.stdout
    ):
        _fit(arguments)


def _fit(arguments: argparse.Namespace) -> None:
    task = read_task(arguments, [arguments.solver])
    data = task.data
    problem, options = task.problem(), solve_options(arguments) | {"solver": arguments.solver}
    if problem.classes is not None:
        remark_on_rare_classes(np.asarray(data.y))
    validation = None
    if arguments.cv is not None:
        validation = cross_validate(problem, cv=arguments.cv, keep_predictions="best", **options)
        chosen = with_strength(problem.prox, validation.best_strength)
        if isinstance(chosen, ElasticNet) and not task.penalty:
            task = replace(task, l1=chosen.l1, l2=chosen.l2)
    result = validation.result if validation else compopt.solve(problem, **options)

    notes = task.facts() | outcome(result) | ({"strength": validation.best_strength} if validation else {})
    model = task.model(result, problem.classes, notes | {CONSTANT: constant_model(problem, data)})
    if arguments.output:
        model.save(arguments.output)

    margins = model.margins(data.X, data.offset)
    scores = {"training": Score.of(model, margins, data)}
    if validation:
        assert validation.predictions is not None
        held_out = validation.predictions[0]
        scores["held out"] = Score.of(
            model, held_out, data, ~np.isnan(held_out).reshape(len(held_out), -1).any(1)
        )
    errors = errors_of(
        task, problem, result, validation, arguments.threads, () if arguments.json else pairs(task)
    )
    if arguments.json:
        print_json(
            notes
            | _report(task, model, result, scores, validation)
            | error_report(task, errors)
            | {"model": arguments.output}
        )
    else:
        last = [["model", arguments.output or "not saved: add --output FILE"]]
        if validation:
            last.insert(
                0, ["chosen", f"the strength {validation.best_strength:.3g}, over {arguments.cv} folds"]
            )
        print_summary(task, result, problem.classes, scores, last, errors)

    if arguments.plot and validation:
        with picture(arguments.plot, panels=3) as (left, middle, right):
            _draw_coefficients(task, result, problem.classes, left)
            plot.cv_curve(validation, ax=middle)
            plot.path(path(problem, validation.strengths, **options), task.names, ax=right)
    elif arguments.plot and arguments.against:
        with picture(arguments.plot) as axes:
            measure = "objective" if result.gap is None else "gap"
            plot.convergence(result, against=arguments.against, measure=measure, ax=axes)
    elif arguments.plot:
        with picture(arguments.plot, panels=2) as (left, right):
            _draw_coefficients(task, result, problem.classes, left)
            plot.predictions(np.asarray(data.y), model._predictions(margins), problem.classes, ax=right)


def _draw_coefficients(task: Task, result: compopt.Result, classes: Array | None, ax: Any) -> None:
    """Under a title that names the target, and the class that a positive bar favours."""
    plot.coefficients(*contrasts(task, result), task.spreads, ax=ax)
    title = f"effects on {plot._plain(task.data.layout.target or 'the target')}"
    if label := favoured(result, classes):
        title += f"\na positive bar favours {plot._plain(label)}"
    ax.set_title(title, parse_math=False, usetex=False)


def _report(
    task: Task, model: Model, result: compopt.Result, scores: dict[str, Score], validation: CVResult | None
) -> dict[str, Any]:
    training = scores["training"]
    report: dict[str, Any] = {"nonzero": int(np.count_nonzero(result.x))}
    report |= {f"{name.replace(' ', '_')}_{one.measure}": one.value for name, one in scores.items()}
    report[f"constant_{training.measure}"] = training.constant
    if validation:
        report |= {
            "folds": len(validation.scores),
            "held_out_loss": float(validation.mean[validation.best_index]),
        }
    recipe = task.data.layout.recipe
    return report | {
        "dropped_rows": task.data.n_dropped,
        "left_out": dict(recipe.left_out) if recipe else {},
        "classes": None if model.classes is None else model.classes.tolist(),
        "intercept": np.asarray(result.intercept).tolist(),
        "coefficients": coefficients(task, result),
    }
