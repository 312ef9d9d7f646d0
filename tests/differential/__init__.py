"""Random problems, with every claim of compopt's judged against an oracle that shares no code with it.

    python -m tests.differential --count 10000

An oracle gives a witness: a feasible point, which is valued in long double. That bounds P* from above, so a
`gap` or a `converged` that leaves compopt further above the witness than it claims is proved wrong. A poor
witness can miss a fault, but cannot invent one.

To add a loss, give it an entry in `losses.LOSSES`. To add an option of the problem, give `Trial` a field and
draw it in `families._trial`. To add a kind of data, write a function and list it in `families.FAMILIES`.
Models that a `Trial` cannot hold are in `models`, and `crossed` has paths, folds and third parties.
"""

from tests.differential.tame import CVXPY_LOSSES

__all__ = ["CVXPY_LOSSES"]
