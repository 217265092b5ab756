import os
import signal
import time
import warnings
import weakref

import numpy as np
import pytest
from support.studies import assert_same_replicates, problems_of, small

import simstudy
from simstudy.api.scenarios import load
from simstudy.jobs.jobs import Task

MINE = """\
import numpy as np
from helpers import slope


def generate(n, rho, rng):
    x = rng.normal(size=n + rng.integers(2))
    y = 2 * x + np.random.normal(size=len(x))
    return {"X": x, "Y": y, "arm": rng.choice(["a", "b"], len(x))}


def fit(data, shift=0):
    return {"estimate": slope(data) + shift}
"""
HELPERS = "import numpy as np\n\ndef slope(data):\n    return np.polyfit(data.X, data.Y, 1)[0]\n"
OLS = {"method": "ols", "formula": "Y ~ X + arm"}


def one_cell(replicates=30, **estimators):
    return small(grid={"n": 30, "rho": 0}, replicates=replicates, estimators=estimators)


def first_z(replicates):
    scenario = one_cell(OLS=small()["estimators"]["OLS"])
    return [simstudy.generate(scenario, replicate=i).Z[0] for i in range(replicates)]


def messages(results, label):
    replicates = results.store.read(0, label)
    return [results.store.message(message) for message in replicates.message]


@pytest.fixture
def in_this_process(monkeypatch):
    """For functions that do no harm, it saves starting a process for each run."""
    monkeypatch.setattr(Task, "runs_user_code", False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "helpers.py").write_text(HELPERS)
    return tmp_path


@pytest.mark.thorough
def test_every_form_of_result_agrees_with_ols():
    def mapping(data, rng):
        slope = np.polyfit(data.X, data.Y, 1)[0]
        data["Y"] = 0  # Another estimator must not see this.
        return {"estimate": slope, "se": 0.5, "noise": rng.normal()}

    def statsmodels(data, formula):
        import statsmodels.formula.api as smf

        return smf.ols(formula, data).fit()

    def linearmodels(data):
        from linearmodels.iv import IV2SLS

        return IV2SLS.from_formula("Y ~ 1 + X", data).fit(cov_type="unadjusted", debiased=True)

    @simstudy.batched
    def batch(data):
        x = data["X"] - data["X"].mean(axis=1, keepdims=True)
        return {"estimate": {"X": (x * data["Y"]).sum(axis=1) / (x * x).sum(axis=1)}}

    scenario = one_cell(
        5,
        mapping=mapping,
        statsmodels={"method": statsmodels, "formula": "Y ~ X"},
        linearmodels=linearmodels,
        batch=batch,
        OLS=small()["estimators"]["OLS"],
    )
    fits = simstudy.run(scenario | {"level": 0.9}).replicates.squeeze().compute()
    assert float(abs(fits.estimate - fits.estimate.sel(estimator="OLS")).max(skipna=False)) < 1e-10
    for label in "statsmodels", "linearmodels":
        np.testing.assert_allclose(*fits.upper.sel(estimator=[label, "OLS"]).values)
    own = fits.sel(estimator="mapping")
    np.testing.assert_allclose(own.upper - own.estimate, 0.5 * 1.6448536)
    assert len(set(own.noise.values)) == 5


@pytest.mark.thorough
def test_each_mishap_marks_its_own_replicate_alone():
    z = first_z(12)

    def fit(data):
        match z.index(data.Z[0]):
            case 1:
                raise ValueError("no luck")
            case 2:
                warnings.warn("take care", stacklevel=1)
            case 3:
                return {"estimate": np.inf}
            case 4:
                return "seven"
            case 5:
                time.sleep(600)
            case 6:
                os._exit(7)
            case 7:
                os.kill(os.getpid(), signal.SIGKILL)
            case 8:
                return {"estimate": 1, "se": -1}
            case 9:
                print("chatter")
                raise SystemExit(0)
            case 10:
                return {"estimate": [1, 2]}
        return 1.0

    scenario = one_cell(12, own={"method": fit, "timeout": 3}, OLS=small()["estimators"]["OLS"])
    results = simstudy.run(scenario, workers=1)
    expected = [
        *("", "ValueError: no luck (test_own_code.py:", "UserWarning: take care", "not finite"),
        *("not str", "timed out after 3 s", "exit status 7", "SIGKILL", "se is negative"),
        *("SystemExit", "not one number", ""),
    ]
    for found, part in zip(messages(results, "own"), expected, strict=True):
        assert part in found
        assert bool(part) == bool(found)
    assert results.summary.n_ok.values.ravel().tolist() == [3, 12]
    assert simstudy.status(results)[["failed", "warned"]].values.tolist() == [[9, 1], [0, 0]]


def test_a_batch_is_halved_to_find_the_replicate_at_fault():
    z = first_z(20)

    @simstudy.batched
    def fit(data):
        if z[9] in data["Z"][:, 0]:
            raise ValueError("no luck")
        if z[12] in data["Z"][:, 0]:
            warnings.warn("take care", stacklevel=1)
        if z[17] in data["Z"][:, 0]:
            os._exit(7)
        return {"estimate": data["Z"][:, 0]}

    replicates = simstudy.run(one_cell(20, own=fit), workers=1).store.read(0, "own")
    assert {at: state for at, state in enumerate(replicates.status) if state} == {
        9: 2,
        12: 1,
        17: 2,
    }
    np.testing.assert_array_equal(
        replicates.values["estimate", "X"][replicates.ok], np.delete(z, [9, 17])
    )


@pytest.mark.usefixtures("in_this_process")
def test_an_estimator_that_never_works_stops_the_run_and_may_then_be_mended(folder):
    scenario = small(replicates=10**6, estimators={"own": "mine.py:fit"})
    (folder / "helpers.py").write_text(HELPERS.replace("data.X", "data.x"))
    with pytest.raises(simstudy.RunError, match=r"(?s)Traceback.*mine\.py.*AttributeError"):
        simstudy.run(scenario, "study.zarr")
    replayed = simstudy.replay("study.zarr", where="n == 30 and rho == 0", replicate=0)
    assert "data.x" in replayed.tracebacks["own"]
    (folder / "helpers.py").write_text(HELPERS)
    assert (simstudy.run(scenario, "study.zarr", replicates=9).summary.n_ok == 9).all()


@pytest.mark.usefixtures("in_this_process")
def test_failing_throughout_one_cell_is_only_reported():
    def fit(data):
        return 1 / (len(data) - 30)

    scenario = small(grid={"n": [30, 50], "rho": 0}, replicates=80, estimators={"own": fit})
    assert simstudy.run(scenario).summary.failure_rate.values.ravel().tolist() == [1, 0]


@pytest.mark.usefixtures("in_this_process")
def test_own_process_and_changes_to_code(folder):
    own = {"method": "mine:fit", "shift": "10*rho"}
    scenario = small(data="mine.py:generate", estimators={"own": own, "OLS": OLS}, replicates=8)
    results = simstudy.run(scenario, "study.zarr")
    data = simstudy.generate(scenario, replicate=5, n=30, rho=0.5)
    stored = results.replicates.estimate.sel(n=30, rho=0.5, replicate=5, term="X").values
    assert stored[0] == pytest.approx(np.polyfit(data.X, data.Y, 1)[0] + 5)
    assert stored[1] == pytest.approx(
        simstudy.fit(data, OLS["formula"], method="ols").table.estimate["X"]
    )

    (folder / "mine.py").write_text(f"# A comment.\n{MINE}\n\ndef another(data):\n    pass\n")
    simstudy.run(scenario, "study.zarr", replicates=12)
    assert_same_replicates(simstudy.open("study.zarr"), simstudy.run(scenario, replicates=12))

    (folder / "helpers.py").write_text(HELPERS.replace("[0]", "[1]"))
    with pytest.raises(simstudy.StoreError, match="own: code was"):
        simstudy.run(scenario, "study.zarr")
    (folder / "mine.py").write_text(MINE.replace("2 * x", "3 * x"))
    with pytest.raises(simstudy.StoreError, match="data: code was edited"):
        simstudy.run(scenario, "study.zarr", recompute="own")


@pytest.mark.usefixtures("in_this_process")
def test_a_batched_process_equals_the_same_one_singly():
    def singly(n, rng):
        return {"X": rng.normal(size=n), "Y": rng.normal(size=n)}

    @simstudy.batched
    def together(n, rng):
        return {name: np.array([each.normal(size=n) for each in rng]) for name in "XY"}

    estimators = {"OLS": small()["estimators"]["OLS"]}
    runs = [simstudy.run(small(data=f, estimators=estimators)) for f in (singly, together)]
    assert_same_replicates(*runs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimators": {"own": "absent.py:fit"}}, "there is no file"),
        ({"estimators": {"own": "mine.py:fitt"}}, "did you mean 'fit'"),
        ({"estimators": {"own": "no_such_module:fit"}}, "No module named"),
        ({"estimators": {"own": {"method": "mine.py:fit", "shfit": 1}}}, "did you mean 'shift'"),
        ({"data": "mine.py:generate", "grid": {"n": 5}}, "'rho' is no factor"),
        ({"data": "mine.py:generate", "grid": {"n": -5, "rho": 0}}, "ValueError: negative"),
        ({"data": "mine.py:generate"}, "unknown name 'Z'"),
        ({"data": lambda: 3}, "must return a DataFrame"),
    ],
)
def test_mistakes_are_found_before_any_work(folder, changes, message):
    assert message in problems_of(small(**changes))


@pytest.mark.usefixtures("in_this_process")
def test_a_replicate_without_the_reference_level_fails():
    def generate(rng):
        arm = rng.choice(["a", "b", "c"], 20, p=[0.05, 0.45, 0.5])
        return {"arm": arm, "Y": 10 * (arm == "b") + 11 * (arm == "c") + rng.normal(size=20) / 99}

    estimators = {"OLS": {"method": "ols", "formula": "Y ~ arm"}}
    scenario = one_cell(**estimators) | {"data": generate, "estimands": {"arm[T.c]": 11}}
    results = simstudy.run(scenario)
    assert results.summary.rmse.item() < 0.1
    assert "the first level of arm is 'b' here, and not 'a'" in messages(results, "OLS")


def test_a_generator_of_the_users_own_is_noticed():
    rng = np.random.default_rng(42)
    assert "two different data sets" in problems_of(small(data=lambda: {"X": rng.normal(size=3)}))
    with pytest.warns(UserWarning, match="generator of its own"):
        load(small(estimators={"own": lambda data: rng.normal()}))


@pytest.mark.usefixtures("in_this_process")
def test_options_formulas_and_diagnostics_as_people_write_them():
    def fit(data, formula, share=0.1, ages=None):
        assert (formula, ages) == ("Y ~ bs(X, df=3) + (1|G)", "18-24")
        return {"estimate": share, "n": len(data), "first stage": 1}

    entry = {"method": fit, "formula": "Y ~ bs(X, df=3) + (1|G)", "share": "1/4", "ages": "18-24"}
    results = simstudy.run(one_cell(2, own=entry, misspelt=lambda data: {"estimate": 1, "SE": 1}))
    own = results.replicates.sel(estimator="own")
    assert (own.estimate == 0.25).all()
    assert (own.n_diagnostic == 30).all()
    assert "'SE' should be spelt 'se'" in messages(results, "misspelt")[0]
    assert "unknown name 'nn'" in problems_of(one_cell(own=entry | {"share": "10/nn"}))


@pytest.mark.thorough
def test_reference_cycles_that_an_estimator_leaves_are_collected():
    def litter(data):
        class Model:
            pass

        alive, most = weakref.WeakSet(), 0
        for _ in range(20_000):
            model = Model()
            model.itself = model
            alive.add(model)
            most = max(most, len(alive))
        return most

    results = simstudy.run(one_cell(replicates=3, litter=litter), workers=1)
    assert results.replicates.estimate.max() < 5000
