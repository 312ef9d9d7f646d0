"""Every convex built-in prox, beside the same function written for cvxpy."""

import itertools

import cvxpy as cp
import numpy as np

from compopt import prox as p

D = 8
GROUPS = [[5, 0, 2], [1], [3, 7], [4, 6]]
GROUP_WEIGHTS = [1.5, 0, 0.3, 1]
WEIGHTS = np.array([1, 0, 2, 0.5, 1, 3, 1, 0.1])


def build(name, s, k=1):
    """`(prox, model)` at strength s, for D × k points. `model(x)` gives cvxpy's penalty and constraints."""

    def groups(x, chosen):
        return sum(cp.norm(x[group], "fro") for group in chosen)

    def weighted_groups(x, factors):
        return sum(factor * groups(x, [group]) for factor, group in zip(factors, GROUPS, strict=True))

    def l1(x):
        return cp.sum(cp.abs(x))

    ramp = s * np.linspace(1.5, 0, D * k)
    weights = WEIGHTS[:, None]
    return {
        "l1": lambda: (p.L1(s), lambda x: (s * l1(x), [])),
        "l2": lambda: (p.L2(s), lambda x: (s / 2 * cp.sum_squares(x), [])),
        "elastic_net": lambda: (p.ElasticNet(s, s), lambda x: (s * l1(x) + s / 2 * cp.sum_squares(x), [])),
        "box": lambda: (p.Box(-0.2, 0.3), lambda x: (0, [x >= -0.2, x <= 0.3])),
        "non_negative": lambda: (p.NonNegative(), lambda x: (0, [x >= 0])),
        "group_lasso": lambda: (p.GroupLasso(s, GROUPS), lambda x: (s * groups(x, GROUPS), [])),
        "sparse_group_lasso": lambda: (
            p.SparseGroupLasso(s / 2, s, GROUPS),
            lambda x: (s / 2 * l1(x) + s * groups(x, GROUPS), []),
        ),
        "l1_ball": lambda: (p.L1Ball(0.9), lambda x: (0, [l1(x) <= 0.9])),
        "l2_ball": lambda: (p.L2Ball(0.6), lambda x: (0, [cp.norm(x, "fro") <= 0.6])),
        "simplex": lambda: (p.Simplex(2), lambda x: (0, [x >= 0, cp.sum(x) == 2])),
        "total_variation": lambda: (p.TotalVariation(s), lambda x: (s * l1(x[1:] - x[:-1]), [])),
        "slope": lambda: (p.Slope(ramp), lambda x: (cp.dotsort(cp.abs(x), ramp), [])),
        "nuclear_norm": lambda: (p.NuclearNorm(s), lambda x: (s * cp.normNuc(x), [])),
        "weighted_l1": lambda: (p.L1(s, WEIGHTS), lambda x: (s * l1(cp.multiply(weights, x)), [])),
        "bounded_elastic_net": lambda: (
            p.ElasticNet(s, s, WEIGHTS, lower=-0.1),
            lambda x: (s * cp.sum(cp.multiply(weights, cp.abs(x) + cp.square(x) / 2)), [x >= -0.1]),
        ),
        "some_groups": lambda: (
            p.SparseGroupLasso(s, s, GROUPS[:2]),
            lambda x: (s * l1(x[list(itertools.chain(*GROUPS[:2]))]) + s * groups(x, GROUPS[:2]), []),
        ),
        "weighted_groups": lambda: (
            p.GroupLasso(s, GROUPS, weights=GROUP_WEIGHTS),
            lambda x: (s * weighted_groups(x, GROUP_WEIGHTS), []),
        ),
        "ridged_groups": lambda: (
            p.SparseGroupLasso(s / 2, s, GROUPS, weights=GROUP_WEIGHTS, l2=s),
            lambda x: (s / 2 * l1(x) + s * weighted_groups(x, GROUP_WEIGHTS) + s / 2 * cp.sum_squares(x), []),
        ),
        "non_negative_groups": lambda: (
            p.GroupLasso(s, GROUPS, weights="sqrt_size", nonnegative=True),
            lambda x: (s * weighted_groups(x, np.sqrt([3, 1, 2, 2])), [x >= 0]),
        ),
    }[name]()


NAMES = [name for name, kind in p.compopt_proxes().items() if kind.convex]
NAMES += ["weighted_l1", "bounded_elastic_net", "some_groups"]
NAMES += ["weighted_groups", "ridged_groups", "non_negative_groups"]


def minimise(smooth, model, x):
    """cvxpy's least value of smooth + R, which leaves the minimiser in x."""
    penalty, constraints = model(x)
    problem = cp.Problem(cp.Minimize(smooth + penalty), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
