"""Problems of any width, built backwards from their optimum.

A few columns are fitted under a ridge, whose pull -∇f is a multiple of x. Scaling the columns turns that pull
into a subgradient of another penalty at the same margins. Then come any number of idle columns, each bent
until the optimality conditions keep its coefficient at zero.
"""

import numpy as np
import scipy.sparse

from compopt import prox as p
from tests.differential.oracle import fit, is_unbounded

#: Those that need no more rows than columns, and then the rest.
SPARSE = ["l1", "elastic_net", "l1_ball", "simplex", "group_lasso"]
PENALTIES = [*SPARSE, "l2", "l2_ball", "box", "non_negative", "none"]


def plant(rng, trial, idle, kind):
    """Give a trial with one output this kind of penalty, and the columns `idle`, a CSC matrix."""
    free, size = kind in ("none", "non_negative"), np.mean(trial.X**2)
    l2 = 0.0 if free else size * 10 ** rng.uniform(-5, -0.5)
    core = fit(trial, l2)
    trial.unbounded = is_unbounded(trial, trial.X if free else trial.X[:, :0])
    if free and trial.unbounded is not False:  # nothing to build on
        trial.witness = core.x, core.c
        return trial
    slopes = trial.rows("slope", trial.margins(core.x, core.c))[:, 0].astype(float)
    x = core.x[:, 0].astype(float)
    sizes = np.maximum(np.abs(x), 1e-100)
    if kind == "group_lasso":
        sizes = np.repeat(np.sqrt(np.add.reduceat(sizes**2, np.arange(0, len(x), 3))), 3)[: len(x)]
    typical = np.median(sizes)
    l1, ridge = l2 * typical, 0.0
    scales = typical / sizes if kind in SPARSE else sizes / typical if kind == "box" else np.ones(len(x))
    if kind == "elastic_net":  # the pull on a scaled column must be l1 + ridge |x|
        ridge = l2 * 10 ** rng.uniform(-3, 0)
        scales = (l1 + np.sqrt(l1**2 + 4 * l2 * ridge * sizes**2)) / (2 * l2 * sizes)
    if kind in ("simplex", "non_negative"):
        scales *= np.where(x < 0, -1, 1)
    idle = _bend(rng, idle, slopes, kind, l1 / np.sqrt(3) if kind == "group_lasso" else l1)
    X = scipy.sparse.hstack([scipy.sparse.csc_array(trial.X * scales), idle], format="csc")
    order = rng.permutation(X.shape[1])
    edges = np.r_[np.arange(3, len(x), 3), np.arange(len(x), len(order), 3)]
    groups = np.split(order.argsort(), edges)
    x = np.append(x / scales, np.zeros(idle.shape[1]))[order, None]
    trial.X, trial.witness = X[:, order].tocsr(), (x, core.c)
    trial.exact = core.exact and sizes.min() > 1e-6 * typical
    trial.leeway = {"l2": l2, "elastic_net": ridge}[kind] ** -0.5 if kind in ("l2", "elastic_net") else None
    _penalise(trial, kind, l1, l2 if kind == "l2" else ridge, groups)
    return trial


def _bend(rng, idle, slopes, kind, limit):
    pulls, lengths = -(idle.T @ slopes), np.diff(idle.indptr)
    if kind in SPARSE:  # the strongest are left just short of entering
        most = limit * (1 - 10 ** rng.uniform(-3, -0.7, len(pulls)))
        idle.data *= np.repeat(np.minimum(1, most / np.maximum(np.abs(pulls), 1e-300)), lengths)
    elif kind == "non_negative":
        idle.data *= np.repeat(np.where(pulls > 0, -1, 1), lengths)
    else:  # orthogonal to the slopes, within each column's own entries
        along, columns = slopes[idle.indices], np.repeat(np.arange(len(pulls)), lengths)
        squares = np.bincount(columns, along**2, len(pulls))
        idle.data += along * (pulls / np.where(squares > 0, squares, 1))[columns]
        idle.data *= (np.bincount(columns, along != 0, len(pulls)) > 2)[columns]
        idle.eliminate_zeros()
    return idle


def _penalise(trial, kind, l1, l2, groups):
    best = trial.witness[0]
    total, norm, most = np.abs(best).sum() or 1.0, np.linalg.norm(best) or 1.0, np.abs(best).max() or 1.0
    if kind in ("l1", "l2", "elastic_net"):
        l1 *= kind != "l2"
        trial.prox = p.L1(l1) if kind == "l1" else p.L2(l2) if kind == "l2" else p.ElasticNet(l1, l2)
        trial.penalty = lambda x: l1 * np.abs(x).sum() + l2 * np.sum(x**2) / 2
    elif kind == "group_lasso":
        trial.prox = p.GroupLasso(l1, [group.tolist() for group in groups])
        trial.penalty = lambda x: l1 * sum(np.sqrt(np.sum(x[group] ** 2)) for group in groups)
    elif kind != "none":
        trial.prox, trial.violation = {
            "l1_ball": (p.L1Ball(total), lambda x: np.abs(x).sum() / total - 1),
            "l2_ball": (p.L2Ball(norm), lambda x: np.linalg.norm(x) / norm - 1),
            "simplex": (p.Simplex(total), lambda x: max(abs(x.sum() - total), -x.min()) / total),
            "box": (p.Box(-most, most), lambda x: np.abs(x).max() / most - 1),
            "non_negative": (p.NonNegative(), lambda x: float(x.min() < 0)),
        }[kind]
        if trial.violation(best) > 1e-15:
            trial.witness, trial.exact = None, False
