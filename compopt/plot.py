"""Pictures of models, runs, paths and cross-validation. Each returns the matplotlib Axes that it drew on."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from compopt.errors import import_extra, unknown_name
from compopt.result import Result
from compopt.selection import CVResult, PathResult
from compopt.typing import Array, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficients", "convergence", "cv_curve", "path", "predictions"]

_X_LABELS = {"passes": "passes over the data", "seconds": "seconds"}
_Y_LABELS = {"objective": "objective − best objective", "gap": "gap (a bound on objective − minimum)"}
#: How many curves of a path are named, and how many are drawn at all.
_NAMED, _DRAWN = 7, 300
#: How many bars a chart has, and how many dots a scatter.
_BARS, _DOTS = 20, 5000


def coefficients(
    x: Floats, names: Sequence[str] | None = None, spreads: Floats | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The twenty largest coefficients as bars; with several outputs, each feature's norm.

    Parameters
    ----------
    x : ndarray
        `Result.x`.
    names : sequence of str, optional
    spreads : ndarray, optional
        The standard deviation of each feature. The coefficients are multiplied by it, so that units cancel.
    ax : matplotlib Axes, optional
    """
    values = np.linalg.norm(x, axis=1) if np.ndim(x) == 2 else np.asarray(x)
    if names is not None and len(names) != len(values):
        raise ValueError(f"there are {len(names)} names for {len(values)} features")
    values = values if spreads is None else values * spreads
    largest = np.argsort(-np.abs(values), kind="stable")[: np.clip(np.count_nonzero(values), 1, _BARS)]
    ax = _bars(ax, values[largest], [f"x[{j}]" if names is None else str(names[j]) for j in largest])
    what = "norm of the coefficients" if np.ndim(x) == 2 else "coefficient"
    ax.set_xlabel(what if spreads is None else f"{what} × standard deviation of the feature")
    return ax


def predictions(
    y: Array, predicted: Array, classes: Array | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Predictions against the truth; or for the commonest classes, the share that is predicted rightly.

    Parameters
    ----------
    y, predicted : ndarray
    classes : ndarray, optional
        The sorted labels, if y holds labels.
    ax : matplotlib Axes, optional
    """
    y, predicted = np.asarray(y), np.asarray(predicted)
    if y.ndim != 1 or y.shape != predicted.shape:
        raise ValueError(f"y has shape {y.shape}, but the predictions have {predicted.shape}")
    if classes is None:
        ax, every = _axes(ax), len(y) // _DOTS + 1
        ax.plot(predicted[::every], y[::every], ".", alpha=0.4, rasterized=True)
        ax.axline((predicted[0],) * 2, slope=1, color="0.2", linewidth=1)
        ax.set(xlabel="predicted", ylabel="observed")
        return ax
    codes = np.searchsorted(classes, y)
    counts, hits = np.bincount(codes), np.bincount(codes, y == predicted)
    shown = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _BARS)]
    labels = [
        str(one).removesuffix(".0" if isinstance(one, float) else "") for one in np.asarray(classes).tolist()
    ]
    ax = _bars(ax, hits[shown] / counts[shown], [f"{_plain(labels[k], 20)} ({counts[k]:,})" for k in shown])
    ax.set(xlabel="share of a class's rows that are predicted rightly", xlim=(0, 1))
    return ax


def convergence(
    results: Result | Iterable[Result] | Mapping[str, Result],
    *,
    against: str = "passes",
    measure: str = "objective",
    optimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """How runs on one problem approach its minimum, on a log scale.

    Parameters
    ----------
    results : Result, iterable or dict of them
        A dict's keys name the curves.
    against : {"passes", "seconds"}
    measure : {"objective", "gap"}
        The objective is shown less `optimum`.
    optimum : float, optional
        The minimum. By default, the lowest objective of any run stands in for it.
    ax : matplotlib Axes, optional
    """
    for kind, name, known in (("x axis", against, _X_LABELS), ("measure", measure, _Y_LABELS)):
        if name not in known:
            raise ValueError(unknown_name(kind, name, known))
    runs = _named(results)
    heights = [np.array([record[measure] for record in run.history], dtype=float) for _, run in runs]
    if measure == "gap" and all(len(height) and np.isnan(height).all() for height in heights):
        raise ValueError("these results have no gap: use measure='objective'")
    if measure == "objective":
        best = min(run.objective for _, run in runs) if optimum is None else optimum
        # Below this, a difference of objectives is only rounding.
        noise = 4 * np.finfo(float).eps * abs(best)
        heights = [np.where(height - best > noise, height - best, np.nan) for height in heights]

    ax = _axes(ax)
    lines = []
    for (_, run), height, marker in zip(runs, heights, cycle("os^Dv<>p")):
        work = np.array([record[against] for record in run.history])
        shown = np.isfinite(height) & (height > 0)
        # Hollow markers still show where two runs coincide.
        every = max(1, int(shown.sum()) // 25)
        lines += ax.plot(work[shown], height[shown], marker=marker, fillstyle="none", markevery=every)
    ax.set_yscale("log")
    ax.set_xlim(left=0)
    ax.set(xlabel=_X_LABELS[against], ylabel=_Y_LABELS[measure])
    if measure == "objective" and optimum is not None:
        ax.set_ylabel("objective − minimum")
    _legend(ax, lines, [name for name, _ in runs])
    return ax


def path(result: PathResult, names: Sequence[str] | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The 300 largest coefficients against the strength; with several outputs, each feature's norm.

    Parameters
    ----------
    result : PathResult
    names : sequence of str, optional
        Of the features. The first few curves are coloured and named.
    ax : matplotlib Axes, optional
    """
    if not isinstance(result, PathResult):
        raise TypeError(f"result must come from compopt.path, not be a {type(result).__name__}")
    order = np.argsort(result.strengths)
    values = result.coefficients[order]
    has_outputs = values.ndim == 3
    values = np.linalg.norm(values, axis=2) if has_outputs else values
    labels = None if names is None else list(names)
    if labels is not None and len(labels) != values.shape[1]:
        raise ValueError(f"there are {len(labels)} names for {values.shape[1]} features")
    sizes = np.abs(values).max(axis=0)
    largest = np.argsort(-sizes, kind="stable")[: np.clip(np.count_nonzero(sizes), 1, _DRAWN)]

    ax, strengths = _strength_axes(ax, result.strengths), result.strengths[order]
    lines = ax.plot(strengths, values[:, largest[:_NAMED]], zorder=3)
    if len(largest) > _NAMED:
        ax.plot(strengths, values[:, largest[_NAMED:]], color="0.75", linewidth=0.6)
    ax.set_ylabel("norm of a feature's coefficients" if has_outputs else "coefficient")
    _legend(ax, lines, [f"x[{j}]" if labels is None else str(labels[j]) for j in largest[:_NAMED]])
    return ax


def cv_curve(result: CVResult, *, ax: "Axes | None" = None) -> "Axes":
    """The held-out score against the strength, with a band of one standard error and the best strength.

    Parameters
    ----------
    result : CVResult
    ax : matplotlib Axes, optional
    """
    if not isinstance(result, CVResult):
        raise TypeError(f"result must come from compopt.cross_validate, not be a {type(result).__name__}")
    order = np.argsort(result.strengths)
    strengths, mean, error = result.strengths[order], result.mean[order], result.standard_error[order]
    ax = _strength_axes(ax, strengths)
    (curve,) = ax.plot(strengths, mean, marker="o", markersize=3)
    band = ax.fill_between(strengths, mean - error, mean + error, color=curve.get_color(), alpha=0.2, lw=0)
    best = ax.axvline(result.best_strength, color="0.2", linestyle="--", linewidth=1)
    near = ax.axvline(result.one_se_strength, color="0.2", linestyle=":", linewidth=1)
    ax.set_ylabel(f"held-out {result.scoring}", parse_math=False, usetex=False)
    labels = [f"best: {result.best_strength:.3g}", f"within one s.e.: {result.one_se_strength:.3g}"]
    _legend(ax, [(band, curve), best, near], ["mean ± standard error", *labels])
    return ax


def _named(results: Result | Iterable[Result] | Mapping[str, Result]) -> list[tuple[str, Result]]:
    if isinstance(results, Mapping):
        runs = list(results.values())
    else:
        runs = list(results) if isinstance(results, Iterable) else [results]
    if not all(isinstance(run, Result) for run in runs):
        raise TypeError("results must be a Result, or a list or dict of them")
    if not runs:
        raise ValueError("there are no results to plot")
    names = list(results) if isinstance(results, Mapping) else [run.options["solver"] for run in runs]
    return list(zip(map(str, names), runs, strict=True))


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    ax.grid(True, alpha=0.3)
    return ax


def _strength_axes(ax: "Axes | None", strengths: Floats) -> "Axes":
    ax = _axes(ax)
    if strengths.all():
        ax.set_xscale("log")
    elif strengths.any():
        ax.set_xscale("symlog", linthresh=strengths[strengths > 0].min())  # which has room for 0
    ax.set_xlabel("strength of the penalty")
    return ax


def _legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend that shows each label as plain text, whatever "$" or "_" means to matplotlib."""
    legend = ax.legend(handles, ["label"] * len(handles), fontsize="small", loc="best")
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_plain(label), parse_math=False, usetex=False)


def _bars(ax: "Axes | None", values: Floats, labels: Sequence[str]) -> "Axes":
    ax, places = _axes(ax), -np.arange(len(values))
    ax.barh(places, values, color=["C0" if value >= 0 else "C1" for value in values])
    ax.set_yticks(places, list(map(_plain, labels)), parse_math=False, usetex=False, fontsize="small")
    return ax


def _plain(label: str, longest: int = 30) -> str:
    plain = "".join(character if character.isprintable() else " " for character in label)
    return plain if len(plain) <= longest else plain[: longest - 1] + "…"
