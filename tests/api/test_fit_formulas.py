"""Formulas and files that could be misread. Right values are statsmodels' and linearmodels'."""

import bz2
import lzma

import numpy as np
import pandas
import pytest
import statsmodels.formula.api as smf

import simstudy
from simstudy.errors import InputError

RNG = np.random.default_rng(5)
FRAME = pandas.DataFrame(
    RNG.normal(size=(40, 5)), columns=["y", "x", "z", "age", "age-adj"]
).assign(k=np.resize([1, 2, 3], 40), g=np.resize(list("aabb"), 40), time=RNG.random(40), event=1)
FRAME["x"] += FRAME.z + FRAME.k


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + age-adj", r"no column 'adj'.*`age-adj` in backticks"),
        ("y ~ x - w", "no column 'w'"),
        ("y ~ x + C(k, [1, 2])", r"row 2: k takes the value 3"),
        ("y ~ x + C(k, [0, 1, 2, 3])", "no row has 0, which is the reference"),
        ("y ~ x + C(g, ['A', 'B'])", "g has none of the labels"),
        ("y ~ x + C(k, [1, 1, 2, 3])", "lists a level twice"),
        ("y ~ x + I(2*x)", r"'I\(2\*x\)' is collinear with 'x'"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(InputError, match=message):
        simstudy.fit(FRAME, formula)


@pytest.mark.parametrize(("method", "event"), [("aft", 1), ("buckley_james", 0)])
def test_an_infinite_time_is_named_with_its_row(method, event):
    frame = FRAME.copy()
    frame.loc[4, ["time", "event"]] = 0, event
    with pytest.raises(InputError, match=r"row 4: 'log\(time\)' is infinite"):
        simstudy.fit(frame, "Surv(log(time), event) ~ x", method)


def test_regressors_that_are_their_own_instruments_give_least_squares():
    ours = simstudy.fit(FRAME, "y ~ x + age | x + age").table["estimate"]
    np.testing.assert_allclose(ours, smf.ols("y ~ x + age", FRAME).fit().params)


def test_an_interaction_that_is_its_own_instrument_is_noted():
    notes = simstudy.fit(FRAME, "y ~ age + x:age + [x ~ z]").notes
    assert any("[x + x:age ~ z + z:age]" in note for note in notes)


def test_instruments_for_an_empty_cell_are_dropped_with_a_note():
    frame = FRAME[(FRAME.g == "a") | (FRAME.k < 3)]
    fit = simstudy.fit(frame, "y ~ x + g | g*C(k)")
    first = frame.groupby(["g", "k"])["x"].transform("mean")
    theirs = smf.ols("y ~ g + first", frame.assign(first=first)).fit().params["first"]
    assert fit.table.loc["x", "estimate"] == pytest.approx(theirs)
    assert "The column g[T.b]:C(k)[T.3] is left out: it is zero in every row used." in fit.notes


def test_value_labels_are_noted(tmp_path):
    labels = {"k": {1: "low", 2: "mid", 3: "high"}}
    FRAME[["y", "k"]].to_stata(tmp_path / "a.dta", value_labels=labels)
    assert "k has value labels (1 = low" in str(simstudy.fit(tmp_path / "a.dta", "y ~ k").notes)
    assert "labels" not in str(simstudy.fit(tmp_path / "a.dta", "y ~ C(k)").notes)


@pytest.mark.parametrize(
    "suffix", ["csv", "parquet", "feather", "xlsx", "dta", "csv.bz2", "csv.xz"]
)
def test_a_date_is_a_number_of_days_in_every_format(suffix, tmp_path):
    days, path = np.arange(40) // 2, tmp_path / f"a.{suffix}"
    frame = FRAME[["y"]].assign(day=pandas.Timestamp("2024-02-20") + pandas.to_timedelta(days, "D"))
    packers = {"csv.bz2": bz2.compress, "csv.xz": lzma.compress}
    if suffix in packers:
        path.write_bytes(packers[suffix](frame.to_csv(index=False).encode()))
    else:
        getattr(frame, "to_" + {"xlsx": "excel", "dta": "stata"}.get(suffix, suffix))(path)
    fit = simstudy.fit(path, "y ~ day")
    assert fit.table.loc["day", "estimate"] == pytest.approx(np.polyfit(days, frame.y, 1)[0])
    assert "day is counted in days" in str(fit.notes)
    assert len(simstudy.fit(path, "y ~ C(day)").table) == 20


def test_a_date_whose_order_is_unclear_is_refused():
    frame = FRAME.assign(day=np.resize(["01/02/2024", "03/02/2024"], 40))
    with pytest.raises(InputError, match="holds dates, and '01/02/2024' is not year-month-day"):
        simstudy.fit(frame, "y ~ day")


@pytest.mark.parametrize(("suffix", "kind"), [("xpt", "SAS transport"), ("zsav", "SPSS")])
def test_formats_that_are_not_read_are_named(suffix, kind, tmp_path):
    (path := tmp_path / f"a.{suffix}").write_bytes(b"\xff\x00\x01")
    with pytest.raises(InputError, match=kind):
        simstudy.fit(path, "y ~ x")


def test_options_and_steps_read_their_own_columns():
    options = {"weights": "time", "subset": "g == 'a'", "cluster": "k", "se": "cr1s"}
    ours = simstudy.fit(FRAME, "y ~ x", **options)
    rows = FRAME[FRAME.g == "a"]
    theirs = smf.wls("y ~ x", rows, weights=rows.time).fit(
        cov_type="cluster", cov_kwds={"groups": rows.k}, use_t=True
    )
    np.testing.assert_allclose(ours.table["se"], theirs.bse)
    np.testing.assert_allclose(ours.tests["p_value"], theirs.pvalues)
    steps = {"m": {"method": "ols", "formula": "y ~ g + x"}}
    effect = simstudy.fit(FRAME, steps=steps, estimate="mean(fitted(m, g=b) - fitted(m, g='a'))")
    expected = smf.ols("y ~ g + x", FRAME).fit().params["g[T.b]"]
    assert effect.table["estimate"].item() == pytest.approx(expected)
