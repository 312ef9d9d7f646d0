"""`fit` reports standard errors where they are valid."""

import json

import pytest
import statsmodels.api as sm

from compopt.cli import main

TABLE = sm.datasets.spector.load_pandas().data


@pytest.fixture
def fit(tmp_path, capsys):
    def run(*options, table=TABLE):
        table.to_csv(tmp_path / "grades.csv", index=False)
        assert not main(["fit", str(tmp_path / "grades.csv"), "--target", "GRADE", *options])
        return capsys.readouterr().out

    return run


def test_they_are_those_of_statsmodels(fit):
    expected = sm.Logit(TABLE.GRADE, sm.add_constant(TABLE.iloc[:, :3])).fit(disp=0).bse
    report = json.loads(fit("--l2", "0", "--tol", "1e-12", "--json"))
    assert report["std_errors"] | {"const": report["intercept_std_error"]} == pytest.approx(
        dict(expected), 1e-5
    )
    text = fit("--l2", "0", "--tol", "1e-12")
    assert "std. error" in text and all(f"{error:.4g}" in text for error in expected)


def test_there_are_none_after_a_lasso(fit):
    assert "std. error" not in fit("--l1", "0.01") and "std_errors" not in fit("--l1", "0.01", "--json")


def test_a_coefficient_may_not_be_identified(fit):
    twice = TABLE.assign(again=2 * TABLE.GPA)
    assert fit("--l2", "0", table=twice).count("not identified") == 2
    assert json.loads(fit("--l2", "0", "--json", table=twice))["std_errors"]["again"] is None


def test_a_factor_of_two_levels_has_the_error_of_its_contrast(fit):
    expected = sm.Logit(TABLE.GRADE, sm.add_constant(TABLE.iloc[:, :3])).fit(disp=0).bse["PSI"]
    text = fit("--l2", "0", "--tol", "1e-12", table=TABLE.assign(PSI=TABLE.PSI.map({0: "old", 1: "new"})))
    assert next(line for line in text.splitlines() if " vs " in line).endswith(f"{expected:.4g}")
