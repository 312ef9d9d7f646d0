"""Registers the compiled loss."""

from compopt import hookimpl
from compopt_example._logistic import ExampleLogistic


@hookimpl
def compopt_losses() -> dict[str, type]:
    return {"example-logistic": ExampleLogistic}
