"""A tiny package that offers a method through an entry point."""

import importlib
import sys

import numpy as np
import pytest
from support.own_code import fitted, messages, numbers, write
from support.studies import problems_of, small
from typer.testing import CliRunner

import simstudy
from simstudy.estimators.offered import offered_method

SOURCE = '''
    import numpy as np

    from simstudy.methods import Columns, Result

    def fit(columns: Columns, *, penalty: float = 0, refused: float | None = None) -> Result:
        """Ridge regression."""
        x, y = columns.regressors, columns.outcome[..., None]
        if (y[:, 0] == refused).any():
            raise ValueError("no luck")
        inverse = np.linalg.inv(x.mT @ x + penalty * np.eye(len(columns.terms)))
        estimate = inverse @ (x.mT @ y)
        df = x.shape[1] - x.shape[2]
        variance = np.square(y - x @ estimate).sum(axis=1) / df
        se = np.sqrt(variance * np.diagonal(inverse, axis1=1, axis2=2))
        return Result(estimate[..., 0], se, df=df, diagnostics={"variance": variance[:, 0]})
'''
RIDGE = {"method": "ridge", "formula": "Y ~ X"}
OLS = {"method": "ols", "formula": "Y ~ X"}


def install(folder, version):
    entries = "[simstudy.methods]\nridge = tiny_ridge:fit\nbroken = tiny_ridge:absent\n"
    files = {
        "tiny_ridge.py": SOURCE,
        "tiny_ridge-1.dist-info/METADATA": f"Name: tiny-ridge\nVersion: {version}\n",
        "tiny_ridge-1.dist-info/entry_points.txt": entries,
    }
    write(folder, files)
    importlib.invalidate_caches()


@pytest.fixture(autouse=True)
def library(tmp_path, monkeypatch):
    install(tmp_path / "site-packages", "1.0")
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    yield tmp_path / "site-packages"
    sys.modules.pop("tiny_ridge", None)
    offered_method.cache_clear()


@pytest.mark.parametrize("shared", [{}, {"subset": "Z > 0"}, {"bootstrap": 20}])
def test_it_works_as_a_built_in_method_does(shared):
    found = fitted(small(estimators={"ridge": RIDGE | shared, "OLS": OLS | shared}))
    assert numbers(found["ridge"], "X", 1) == pytest.approx(numbers(found["OLS"], "X", 1))


def test_it_fits_real_data_and_is_listed():
    from simstudy.cli.app import app

    data = simstudy.generate(small(), n=30, rho=0)
    x = np.column_stack([np.ones(30), data.X])
    expected = np.linalg.solve(x.T @ x + 5 * np.eye(2), x.T @ data.Y)
    table = simstudy.fit(data, "Y ~ X", "ridge", penalty=5).table
    np.testing.assert_allclose(table.estimate, expected)
    assert "Ridge regression." in CliRunner().invoke(app, ["list"]).output


def test_an_exception_fails_its_own_replicate():
    refused = simstudy.generate(small(), replicate=2, n=30, rho=0).Y[0]
    found = fitted(small(estimators={"ridge": RIDGE | {"refused": refused}}), 5)["ridge"]
    assert messages(found) == ["", "", "ValueError: no luck", "", ""]


def test_mistakes_are_found_before_any_work():
    estimators = {
        "a": RIDGE | {"penalty": "much"},
        "b": RIDGE | {"method": "broken"},
        "c": RIDGE | {"method": "rigde"},
    }
    found = problems_of(small(estimators=estimators))
    for part in "'much'", "cannot load the method 'broken'", "did you mean 'ridge'":
        assert part in found


def test_another_version_is_not_mixed_with_stored_results(library, tmp_path):
    scenario = small(grid={"n": 30, "rho": 0}, estimators={"ridge": RIDGE})
    simstudy.run(scenario, tmp_path / "study.zarr", replicates=2, workers=1)
    install(library, "1.1")
    with pytest.raises(simstudy.StoreError, match="ridge"):
        simstudy.run(scenario, tmp_path / "study.zarr", replicates=4, workers=1)
