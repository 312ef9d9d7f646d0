import csv
import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special

import compopt
from compopt.cli import _compare, main
from compopt.io import Layout, Model

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 3))
SCORE = X @ [2, -1, 0] + 0.5 + 0.5 * RNG.normal(size=80)


def write_table(name, labels):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["a", "b", "c", "kind"], *np.column_stack([X, labels])])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("train.csv", np.where(SCORE > 0, "yes", "no"))
    rows = [f"{1 + (s > 0)} 0:{a} 1:{b} 2:{c}\n" for s, (a, b, c) in zip(SCORE, X, strict=True)]
    Path("train.svm").write_text("".join(rows))


@pytest.fixture
def run(capsys):
    def run(command):
        status, (out, err) = main(command.split()), capsys.readouterr()
        assert status == 0 and all("with a target" in line for line in err.splitlines())
        return out

    return run


def test_fit_minimises_the_stated_objective(run):
    report = json.loads(run("fit train.csv --loss logistic --l2 0.1 --tol 1e-12 --output m.npz --json"))

    def objective(v):
        return np.logaddexp(0, -np.sign(SCORE) * (X @ v[:3] + v[3])).mean() + 0.05 * v[:3] @ v[:3]

    best, model = optimize.minimize(objective, np.zeros(4), tol=1e-10), Model.load("m.npz")
    np.testing.assert_allclose([*model.x, model.intercept], best.x, atol=1e-5)
    assert report["converged"] and report["objective"] == pytest.approx(best.fun)
    assert report["training_accuracy"] == np.mean((X @ best.x[:3] + best.x[3] > 0) == (SCORE > 0))


def test_a_numeric_target_is_a_regression(run):
    write_table("train.csv", SCORE)
    run("fit train.csv --l2 0 --no-intercept --ignore c --tol 1e-13 -o m.npz")
    expected = X[:, :2] @ np.linalg.lstsq(X[:, :2], SCORE, rcond=None)[0]
    np.testing.assert_allclose(np.array(run("predict m.npz train.csv").split(), float), expected, atol=1e-4)


def test_several_text_labels_are_multinomial(run):
    write_table("train.csv", np.array(["low", "mid", "top"])[np.digitize(SCORE, [-1, 1])])
    assert "multinomial loss" in run("fit train.csv -o m.npz")
    Path("new.csv").write_text("a,b,c\n-3,0,0\n3,0,0\n-0.2,0,0\n")
    assert run("predict m.npz new.csv") == "low\ntop\nmid\n"


def test_predict_matches_columns_by_name(run):
    run("fit train.csv -o m.npz")
    for text in ("C;B;A;note\n0;0;3,5;x\n0;0;-3;y\n", "kind,a,b,c\n?,3,0,0\n,-3,0,0\n", "3,0,0\n-3,0,0\n"):
        Path("new.csv").write_text(text)
        assert run("predict m.npz new.csv") == "yes\nno\n"


def test_predict_keeps_the_libsvm_index_base_and_labels(run):
    run("fit train.svm -o m.npz")
    Path("new.svm").write_text("0 1:5\n0 1:-5\n")
    assert run("predict m.npz new.svm") == "1\n2\n"


def test_labels_stay_text_in_what_is_written(run):
    layout = Layout(3, ("a", "b", "c"), "@kind", 3)
    Model(np.array([1.0, 0, 0]), 0.0, "logistic", layout, np.array(["=SUM(1,2)", "two\nlines"])).save("m.npz")
    lines = run("predict m.npz train.csv").splitlines()
    assert lines == np.where(X[:, 0] > 0, r"two\nlines", "=SUM(1,2)").tolist()
    assert run("predict m.npz train.csv --probabilities --output p.csv") == ""
    header, *rows = csv.reader(Path("p.csv").read_text().splitlines())
    assert header == ["'@kind", "P(=SUM(1,2))", r"P(two\nlines)"]
    assert {row[0] for row in rows} == {"'=SUM(1,2)", r"two\nlines"}
    np.testing.assert_allclose([float(row[2]) for row in rows], special.expit(X[:, 0]))


def test_cross_validation_keeps_the_ratio_and_reports_the_penalty_that_it_used(run):
    write_table("train.csv", np.where(SCORE + np.random.default_rng(1).normal(size=80) > 0, "yes", "no"))
    report = json.loads(run("fit train.csv --cv 2 --l1 1 --l2 3 --tol 1e-3 --json --plot cv.svg"))
    assert report["l2"] == pytest.approx(3 * report["l1"]) and report["held_out_loss"] < 0.5
    again = json.loads(run(f"fit train.csv --l1 {report['l1']} --l2 {report['l2']} --json"))
    assert again["objective"] == pytest.approx(report["objective"], rel=1e-3)
    assert "held-out loss" in Path("cv.svg").read_text()


def test_compare_gives_a_table_and_a_plot(run):
    table = run("compare train.svm --l2 0.1 --solvers ms2gd s2gd --plot race.svg --against seconds")
    rows = [line.split() for line in table.splitlines()[3:]]
    assert [row[:2] for row in rows] == [["ms2gd", "converged"], ["s2gd", "converged"]]
    assert float(rows[0][5]) == pytest.approx(float(rows[1][5]), rel=2e-6)
    assert "s2gd" in Path("race.svg").read_text()
    report = json.loads(run("compare train.svm --max-epochs 2 --json"))
    assert [result["solver"] for result in report["results"]] == [
        name for name in compopt.solvers() if name != "auto"
    ]


def test_demo(run, monkeypatch):
    monkeypatch.setattr(_compare, "make_rcv1_like", functools.partial(_compare.make_rcv1_like, 300, 5000))
    rows = [line.split() for line in run("demo").splitlines()[3:7]]
    assert [row[0] for row in rows] == ["ms2gd", "s2gd", "prox-svrg", "sgd"]
    assert [row[1] for row in rows] == ["converged"] * 3 + ["max_epochs"]


def test_plugins_says_what_failed(run, monkeypatch):
    reports = [*compopt.registry.report(), compopt.registry.PluginReport("bad", "afar", error="it broke")]
    monkeypatch.setattr(compopt.registry, "report", lambda: reports)
    out = run("plugins")
    assert "ms2gd, from compopt (compopt_solvers.ms2gd)\n  solver: ms2gd\n" in out
    assert "bad, from afar\n  failed: it broke\n" in out


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.startswith(f"compopt {compopt.__version__} (openmp: ")


def test_progress_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["fit", "train.svm", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["converged"] and "epochs" in err


def test_a_warning_is_one_line(capsys):
    assert main(["fit", "train.csv", "--max-epochs", "1", "--tol", "1e-14"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("compopt: warning: ms2gd reached max_epochs")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit train.csv --loss logistc", "Did you mean 'logistic'"),
        ("fit train.csv --loss squared", "real numbers"),
        ("fit train.csv --solver msgd", "Did you mean 'ms2gd'"),
        ("fit train.csv --l2 -1", "--l2"),
        ("fit train.csv --target knd", "Did you mean 'kind'"),
        ("fit train.csv --target a --loss logistic", "--loss squared"),
        ("fit train.csv --penalty lasso", "unknown prox"),
        ("fit train.csv --penalty l1:0.1", "KEY=VALUE"),
        ("fit train.csv --penalty l1:strength=1 --l2 1", "one or the other"),
        ("fit train.csv --weight a", "negative weight"),
        ("fit train.csv --offset log(a)", "no logarithm"),
        ("fit train.svm --offset 2", "--offset is for tables"),
        ("fit train.svm --max-features 1", "raise --max-features"),
        ("fit train.csv --encoding klingon", "unknown --encoding"),
        ("fit train.csv -o ./train.csv", "would overwrite"),
        ("fit train.csv -o absent/m.npz", "absent/m.npz"),
        ("fit train.csv -o m.npz --plot p.doc", "must end in"),
        ("predict train.csv train.csv", "not a compopt model file"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(capsys, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(SystemExit, match=r"^[12]$"):
        sys.exit(main(command.split()))
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and err.startswith("compopt: error: ") and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_libsvm_files_need_no_extra():
    script = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "pandas", "matplotlib", "charset_normalizer"]))
from compopt.cli import main
commands = ["fit train.svm -o m", "predict m train.svm", "fit train.csv", "fit train.svm --plot p.png"]
print([main(command.split()) for command in commands])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[0, 0, 1, 1]"
    assert ["'tables' extra" in done.stderr, "'plot' extra" in done.stderr] == [True, True]
