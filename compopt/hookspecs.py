"""The hooks that a plugin may implement.

A plugin is a module named by an entry point in the group "compopt", or any object given to
`compopt.register`. It marks its hooks with `@compopt.hookimpl`.
"""

from collections.abc import Mapping

import pluggy

__all__ = ["compopt_losses", "compopt_proxes", "compopt_solvers", "hookimpl"]

hookspec = pluggy.HookspecMarker("compopt")
hookimpl = pluggy.HookimplMarker("compopt")


@hookspec
def compopt_solvers() -> Mapping[str, type]:
    """Return `Solver` subclasses by name, for `solve(problem, solver=name)`."""
    raise NotImplementedError


@hookspec
def compopt_losses() -> Mapping[str, type]:
    """Return `Loss` subclasses by name, for `LinearProblem(X, y, loss=name)`."""
    raise NotImplementedError


@hookspec
def compopt_proxes() -> Mapping[str, type]:
    """Return `Prox` subclasses by name, for `LinearProblem(X, y, loss, prox=name)`."""
    raise NotImplementedError
