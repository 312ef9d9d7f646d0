"""`compopt predict`."""

import argparse
import sys
import warnings

import numpy as np

from compopt._archive import replacing
from compopt.cli._output import check_outputs, csv_cell, one_line, spell
from compopt.cli._score import Score
from compopt.cli._task import read_data
from compopt.io import Dataset, Model
from compopt.io._report import counted, listed, quoted
from compopt.typing import Floats


def predict(arguments: argparse.Namespace) -> None:
    """print a prediction for each row of a file"""
    check_outputs(arguments)
    model = Model.load(arguments.model)
    data = read_data(arguments, like=model.layout, labelled="some")
    margins = model.margins(data.X, data.offset)
    _write(model, data, model._predictions(margins).tolist(), arguments)
    _tell_score(model, data, margins)


def _tell_score(model: Model, data: Dataset, margins: Floats) -> None:
    """On the rows that have a target. Labels that match no class give no score."""
    if data.y is None:
        return
    y, known = np.ma.getdata(data.y), ~np.ma.getmaskarray(data.y)
    if model.classes is None:
        is_scored = bool(y.dtype.kind in "biuf" and known.any() and np.isfinite(y[known]).all())
    else:
        labels = dict.fromkeys(y[known].tolist())
        is_scored = not labels.keys().isdisjoint(model.classes.tolist())
        if len(labels) > (y.dtype.kind != "U") and not is_scored:  # one number throughout is a placeholder
            found, classes = (
                listed([quoted(spell(one)) for one in all_], most=3)
                for all_ in (labels, model.classes.tolist())
            )
            warnings.warn(
                f"there is no score, as the labels ({found}) are none of the model's ({classes})",
                stacklevel=1,
            )
    if is_scored:
        rows = counted(int(known.sum()), "row")
        print(f"compopt: on {rows} with a target: {Score.of(model, margins, data, known)}", file=sys.stderr)


def _write(model: Model, data: Dataset, predictions: list[object], arguments: argparse.Namespace) -> None:
    if not (arguments.output or arguments.probabilities):
        sys.stdout.writelines(one_line(spell(value)) + "\n" for value in predictions)
        return

    header, columns = [model.layout.target or "prediction"], [predictions]
    if arguments.probabilities:
        columns += model.probabilities(data.X, data.offset).T.tolist()
        assert model.classes is not None
        header += [f"P({spell(label)})" for label in model.classes.tolist()]
    lines = (",".join(map(csv_cell, row)) + "\n" for row in [header, *zip(*columns, strict=True)])
    if arguments.output:
        with replacing(arguments.output) as file:
            file.writelines(line.encode() for line in lines)
    else:
        sys.stdout.writelines(lines)
