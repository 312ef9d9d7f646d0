"""From an untidy table to a model that can be read, and back to predictions."""

import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Ridge

from compopt.cli import main
from compopt.io import Layout, Model


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, text=None, status=0):
        if text is not None:
            Path(
                next(word for word in command.split() if word.endswith((".csv", ".dat", ".svm")))
            ).write_text(text)
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


def report(run, command, text=None):
    return json.loads(run(command + " --json", text).out)


WITH_IDS = "11,1,7,cold\n12,9,2,hot\n13,2,9,cold\n14,8,1,hot\n"
NEW_IDS = "91,1.5,8\n92,8.5,1\n"


def test_a_model_remembers_what_was_ignored(run):
    run("fit a.csv --ignore 1 -o m", WITH_IDS)
    assert run("predict m b.csv", NEW_IDS) == ("cold\nhot\n", "")
    assert run("predict m b.csv --ignore 1") == ("cold\nhot\n", "")
    assert "4 rows with a target: accuracy 100.00%, against 50.00%" in run("predict m a.csv").err


def test_a_model_that_cannot_remember_warns(run):
    Model(np.array([1.0, -1]), 0.0, "logistic", Layout(2, target_position=2), np.array(["cold", "hot"])).save(
        "m"
    )
    assert "does not record which columns" in run("predict m b.csv", NEW_IDS).err
    assert run("predict m b.csv --ignore 1") == ("cold\nhot\n", "")


@pytest.mark.parametrize("form", ["${:,}", "{} €", "£{:,}.00", "{}00%"])
def test_a_target_with_a_unit_is_a_regression(run, form):
    rows = "".join(f'{area},"{form.format(2000 * area)}"\n' for area in (41, 55, 78, 120))
    found = report(run, "fit a.csv --l2 0", "area,price\n" + rows)
    assert found["classes"] is None and found["coefficients"] == {"area": pytest.approx(2000)}


def test_text_and_blanks_need_no_options(run):
    text = "size,tone,tier,sold\n1,red,low,no\n3,blue,top,yes\n1.5,red,top,no\n4,blue,low,yes\n"
    assert list(report(run, "fit a.csv -o m", text)["coefficients"])[1:3] == ["tone=blue", "tone=red"]
    out, err = run("predict m b.csv", "size,tone,tier\n1,green,low\n,blue,top\n4,blue,top\n")
    assert out == "no\nyes\nyes\n" and "'green'" in err and "1 in 'size'" in err


@pytest.mark.parametrize(
    ("options", "text", "names"),
    [
        ("", " 0.1  18   2.5\n 0.3   0   7.5\n 0.4  12   3.5\n", ["column 1", "column 2"]),
        ("--target u", 'u   v   name\n0.1  2\t"lot a"\n0.3  1\t"lot b"\n0.7  5\t"lot c"\n', ["v"]),
        ("", '"p","q","y"\n"1",1,9,2.5\n"2",2,7,7.5\n"3",4,8,3.5\n', ["p", "q"]),
    ],
)
def test_spaces_and_row_names(run, options, text, names):
    found = report(run, f"fit a.dat {options}", text)
    assert (found["rows"], list(found["coefficients"])) == (3, names)


def test_units_decide_the_model_only_under_a_penalty_that_is_given(run):
    run("fit a.csv -o m", "metres,noise\n" + "".join(f"0.00{i},{10 * i}\n" for i in range(1, 10)))
    np.testing.assert_allclose(np.array(run("predict m a.csv").out.split(), float), np.linspace(14, 86, 9))
    slopes = [
        report(run, f"fit a.csv {options}")["coefficients"]["metres"]
        for options in ("--l2 1", "--l2 1 --standardize", "--no-standardize")
    ]
    assert slopes == pytest.approx([1 / 15, 5000, 0.6], rel=1e-3)


def test_by_default_numbers_are_scaled_and_levels_are_not(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"a": 1e3 * rng.random(40), "c": rng.choice(list("uuuuvw"), 40), "y": rng.random(40)}
    )
    found = report(run, "fit a.csv --tol 1e-12", frame.to_csv())
    X = pd.get_dummies(frame[["a", "c"]], dtype=float).to_numpy()
    scales = [X[:, 0].std(), 1, 1, 1]
    expected = Ridge(1.0).fit(X / scales, frame.y).coef_ / scales
    np.testing.assert_allclose(list(found["coefficients"].values()), expected, rtol=1e-5)


def test_a_frequency_model_matches_statsmodels(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.uniform(18, 80, 200), "years": rng.uniform(0.1, 1, 200)})
    frame = frame.assign(w=rng.integers(1, 4, 200), claims=rng.poisson(frame.years * np.exp(frame.age / 50)))
    command = "fit a.csv --loss poisson --l2 0 --offset log(years) --weight w --tol 1e-12 -o m"
    found = report(run, command, frame.to_csv())
    X = sm.add_constant(frame.age)
    peer = sm.GLM(frame.claims, X, sm.families.Poisson(), exposure=frame.years, var_weights=frame.w).fit()
    assert [found["intercept"], found["coefficients"]["age"]] == pytest.approx(peer.params.tolist(), rel=1e-5)
    np.testing.assert_allclose(
        np.array(run("predict m a.csv").out.split(), float), peer.fittedvalues, rtol=1e-5
    )
    rate = (frame.w @ frame.claims) / (frame.w @ frame.years)
    constant = np.sqrt(np.average((rate * frame.years - frame.claims) ** 2, weights=frame.w))
    assert found["constant_rmse"] == pytest.approx(constant, rel=1e-4)


def test_a_group_penalty_keeps_or_drops_a_whole_category(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"c": rng.choice(list("uvw"), 300), "d": rng.choice(list("pqr"), 300)})
    frame["y"] = frame.c.map({"u": 1, "v": 3, "w": 8}) + rng.random(300)
    command = "fit a.csv --loss tweedie:power=1.2 --penalty group_lasso:strength=0.1,weights=sqrt_size -o m"
    values = list(report(run, command, frame.to_csv())["coefficients"].values())
    assert all(values[:3]) and not any(values[3:]) and Model.load("m").loss_options == {"power": 1.2}


def test_numbered_classes_and_a_row_counter_are_pointed_out(run):
    out, err = run("fit a.csv", "id,x,class\n" + "".join(f"{i},{i * i % 7},{i // 3}\n" for i in range(9)))
    assert "squared loss" in out and "only 3 whole values" in err and "'id' only counts the rows" in err


def test_the_summary_lists_the_classes_and_a_stray_one_is_pointed_out(run):
    out, err = run("fit a.csv", "x,k,ok\n1,a,no\n2,b,no\n3,c,no\n7,d,yes\n8,e,Yes\n9,f,yes\n5,g,\n")
    assert "no (3), yes (2), Yes (1)" in out and "'Yes' beside 'yes'" in err
    assert "k (identifiers or free text); 1 row with blanks" in out and "against 50.00%" in out


def test_the_held_out_score_is_in_the_units_of_the_training_score(run):
    rng = np.random.default_rng(0)
    x = rng.random(200)
    found = report(
        run, "fit a.csv --cv 4", pd.DataFrame({"x": x, "y": 50 * x + 3 * rng.normal(size=200)}).to_csv()
    )
    assert found["held_out_rmse"] == pytest.approx(np.sqrt(2 * found["held_out_loss"]), rel=1e-4)
    assert found["training_rmse"] < found["held_out_rmse"] < found["constant_rmse"]


@pytest.mark.parametrize(
    ("labels", "copies", "cause"), [(4, 1, "identifier"), (5000, 1, "identifier"), (3000, 3, "limit")]
)
def test_too_many_classes_are_refused(run, labels, copies, cause):
    text = "x,order\n" + "".join(f"{i % 7},ord-{i}\n" for i in range(labels)) * copies
    err = run("fit a.csv", text, status=1).err
    assert cause in err and "--max-classes" in err
    if labels == 4:
        assert len(report(run, "fit a.csv --max-classes 4")["classes"]) == 4


def test_memory_follows_the_columns_in_use(run):
    run("fit a.svm", "1 1:1\n0 2:1\n")  # so that imports are not counted
    tracemalloc.start()
    try:
        found = report(run, "fit a.svm -o m", "1 1:1 200000000:1\n0 1:-1 2:1\n")
        predictions = run("predict m a.svm").out
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert list(found["coefficients"]) == ["1", "2", "200000000"] and predictions == "1\n0\n"
    assert peak < 2e7 and Path("m").stat().st_size < 5000


def test_the_default_plot_shows_the_model(run):
    run("fit a.csv --plot p.svg", "$x$,c,y\n1,u,2.5\n2,v,4\n4,u,9\n")
    assert all(word in Path("p.svg").read_text() for word in ("$x$", "c=u", "observed"))
    run("fit a.csv --plot p.svg --against passes")
    assert "passes over the data" in Path("p.svg").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="there is no /dev/stdout")
def test_standard_output_is_appended_to(run):
    run("fit a.csv --ignore 1 -o m", WITH_IDS)
    command = [sys.executable, "-m", "compopt", "predict", "m", "a.csv", "--output", "/dev/stdout"]
    expected = "prediction\n" + "cold\nhot\n" * 2
    Path("log").write_text("before\n")
    with open("log", "a") as log:
        subprocess.run(command, stdout=log, check=True)
    assert Path("log").read_text() == "before\n" + expected
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == expected


def test_labels_that_the_model_lacks_explain_the_missing_score(run):
    run("fit a.csv -o m", "size,grade\n1,low\n2,low\n8,high\n9,high\n")
    out, err = run("predict m b.csv", "size,grade\n2,low.\n8,high.\n")
    assert out == "low\nhigh\n" and "no score" in err and "'low.'" in err


def test_the_header_and_the_footer_have_options(run):
    text = "x,y\nm,kg\n1,2.5\n2,4\n4,9\n7,0\n"
    assert report(run, "fit a.csv --header-rows 2 --skip-footer 1", text)["rows"] == 3


def test_the_plot_names_the_target_and_its_classes(run):
    out = run("fit a.csv --plot p.svg", "size,sold\n1,0\n2,0\n3,0\n7,1\n8,1\n9,1\n").out
    words = ("effects on sold", "a positive bar favours 1 ", "<!-- 0 (3)", "<!-- 1 (3)")
    assert all(word in Path("p.svg").read_text() for word in words) and "0 (3), 1 (3)" in out


def test_a_factor_of_two_levels_is_ranked_whole(run):
    rows = "".join(f"{x},{'uv'[k]},{2 * x + 3 * k + 0.5}\n" for x in (0, 1) for k in (0, 1)) * 10
    out = run("fit a.csv --l2 1e-9 --tol 1e-12 --plot p.svg", "x,c,y\n" + rows).out
    assert [line.split()[:-1] for line in out.splitlines()[-3:-1]] == [  # less the standard error
        ["c=v", "vs", "c=u", "3", "1.5"],
        ["x", "2", "1"],
    ]
    assert "c=v vs c=u" in Path("p.svg").read_text() and "--cv" not in out


def test_many_features_for_the_rows_suggest_cross_validation(run):
    text = pd.DataFrame(np.random.default_rng(0).random((12, 6)), columns=list("abcdey")).to_csv()
    assert "5 features for 12 rows" in run("fit a.csv", text).out
    assert "add --cv" not in run("fit a.csv --cv 2").out


def test_a_rare_class_is_pointed_out(run):
    text = "x,y\n" + "1,no\n2,yes\n" * 100 + "3,maybe\n"
    assert "too rare to learn, and may be slips: 'maybe' (1 row)" in run("fit a.csv", text).err


def test_subtotals_mixed_units_and_twin_levels_are_pointed_out(run):
    err = run("fit a.csv", "sex,load,y\n" + "f,1 kg,1.5\nm,500 g,2\nTotal,1 kg,3.5\n" * 2).err
    assert "'M' beside 'm'" in run("fit a.csv", "sex,y\nm,1\nM,2\nm,4.5\n").err
    assert "subtotals: line 4, column 1 ('sex'): 'Total'" in err and "mixes units: 'g', 'kg'" in err
