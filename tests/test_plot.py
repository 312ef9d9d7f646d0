import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import compopt
from compopt import plot
from compopt.selection import CVResult, PathResult


@pytest.fixture
def ax():
    return Figure().subplots()


def run(name, objectives, gaps=None):
    history = [
        {"epoch": k, "passes": 3.0 * k, "seconds": 0.5 * k, "objective": value, "gap": gaps and gaps[k]}
        for k, value in enumerate(objectives)
    ]
    return compopt.Result(
        np.zeros(1), 0.0, min(objectives), None, "max_epochs", 2, 6, 1, history, {"solver": name}
    )


def curves(ax):
    return [line.get_xydata().tolist() for line in ax.lines]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_runs_are_measured_from_the_best_objective(ax):
    assert plot.convergence([run("a", [9, 3, 1]), run("b", [9, 5, 2])], ax=ax) is ax
    assert curves(ax) == [[[0, 8], [3, 2]], [[0, 8], [3, 4], [6, 1]]]
    assert (legend(ax), ax.get_yscale()) == (["a", "b"], "log")


def test_a_known_optimum_against_seconds(ax):
    plot.convergence(run("a", [9, 3]), against="seconds", optimum=-1, ax=ax)
    assert (curves(ax), ax.get_xlabel()) == ([[[0, 10], [0.5, 4]]], "seconds")


def test_the_gap_is_drawn_where_there_is_one(ax):
    plot.convergence(run("a", [9, 3, 1], [8, None, 0.5]), measure="gap", ax=ax)
    assert curves(ax) == [[[0, 8], [6, 0.5]]]


def make_path(strengths, coefficients):
    return PathResult(np.array(strengths), tuple(replace(run("a", [1]), x=np.array(x)) for x in coefficients))


def test_a_path_names_its_largest_coefficients_first(ax):
    result = make_path([1.0, 0.1], [[0, 0, 0], [1, 0, -2]])
    plot.path(result, ["a", "b", "$c$"], ax=ax)
    assert curves(ax) == [[[0.1, -2], [1, 0]], [[0.1, 1], [1, 0]]]
    assert (legend(ax), ax.get_xscale()) == (["$c$", "a"], "log")
    with pytest.raises(ValueError, match="1 names for 3 features"):
        plot.path(result, ["a"], ax=ax)


def test_a_wide_path_with_several_outputs_and_a_strength_of_zero(ax):
    plot.path(make_path([0.0, 1.0], [[[3, 4]] * 1000, [[0, 0]] * 1000]), ax=ax)
    assert curves(ax) == [[[0, 5], [1, 0]]] * 300
    assert (len(legend(ax)), ax.get_xscale()) == (7, "symlog")


def test_a_cv_curve_marks_the_best_strength(ax):
    scores = np.array([[9.0, 1, 4], [7, 3, 6]])
    plot.cv_curve(CVResult(np.array([10, 1, 0.1]), scores, "loss", run("a", [1])), ax=ax)
    assert curves(ax)[0] == [[0.1, 5], [1, 2], [10, 8]]
    assert ax.lines[1].get_xdata() == [1, 1]
    band = ax.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 1, 1]) == {1, 3}


def test_labels_are_never_markup(ax):
    names = [r"$\nonsense{$", "_hidden"]
    plot.convergence(dict.fromkeys(names, run("a", [2, 1])), ax=ax)
    ax.figure.savefig(io.BytesIO(), format="svg")
    assert legend(ax) == names


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        (run("a", [1]), {"against": "second"}, "Did you mean 'seconds'"),
        (run("a", [1]), {"measure": "gap"}, "no gap"),
        ([], {}, "no results"),
        (3, {}, "must be a Result"),
    ],
)
def test_mistakes_are_named(ax, results, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plot.convergence(results, ax=ax, **options)
