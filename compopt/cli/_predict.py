"""`compopt predict`."""

import argparse
import sys

from compopt._archive import replacing
from compopt.cli._output import check_outputs, csv_cell, one_line, spell
from compopt.cli._task import read_data
from compopt.io import Model


def predict(arguments: argparse.Namespace) -> None:
    """print a prediction for each row of a file"""
    check_outputs(arguments)
    model = Model.load(arguments.model)
    X = read_data(arguments, like=model.layout, labelled=False).X
    predictions = model.predict(X).tolist()
    if not (arguments.output or arguments.probabilities):
        sys.stdout.writelines(one_line(spell(value)) + "\n" for value in predictions)
        return

    header, columns = [model.layout.target or "prediction"], [predictions]
    if arguments.probabilities:
        columns += model.probabilities(X).T.tolist()
        assert model.classes is not None
        header += [f"P({spell(label)})" for label in model.classes.tolist()]
    lines = (",".join(map(csv_cell, row)) + "\n" for row in [header, *zip(*columns, strict=True)])
    if arguments.output:
        with replacing(arguments.output) as file:
            file.writelines(line.encode() for line in lines)
    else:
        sys.stdout.writelines(lines)
