"""Every kind of fit, crossed with the shared options. Both are taken from the registries."""

import warnings
from functools import cache
from itertools import combinations, product
from typing import Literal, get_args, get_origin

import numpy as np

import simstudy
from simstudy.api.scenarios import load_study
from simstudy.estimators.objectives import OBJECTIVES
from simstudy.estimators.registry import METHOD_NAMES, find_method
from simstudy.inference.options import CLUSTER_ERRORS, ROW_ERRORS, TYPES
from simstudy.jobs.jobs import Piece, Task
from simstudy.worker.worker import run_task

# Neither A nor S has any effect, and the rows are independent, so that every option is valid.
DATA = {
    "X, U, unused": "normal(0, 1)",
    "A, Z": "assign(0.5)",
    "S": "2*Z + 0.3*U + normal(0, 0.5)",
    "V": "uniform(1, 1.5)",
    "site": "categorical([0.3, 0.3, 0.4])",
    "half": "g % 2",
    "chosen": "bernoulli(0.85)",
    "full": "0.5*X + U",
    "helper": "full + normal(0, 1)",
    "lost": "bernoulli(0.15)",
    "Y": "where(lost, missing, full)",
    "D": "where(lost, missing, full > 0)",
    "T": "where(lost, missing, min(exp(full), 3))",
    "E": "full < log(3)",
    "gappy": "where(unused > 1, missing, unused)",
}
_RIGHT_SIDES = ("A*X + [S ~ Z]", "X + [S ~ Z]", "[S ~ Z]", "A*X", "A*X + (1 | g)", "A")
_OUTCOMES = ("Y", "D", "Surv(T, E)")
_SMALL = {"bound": 0.1, "chains": 1, "warmup": 10, "sweeps": 20, "max_sweeps": 20, "resamples": 9}

_VALUES = {
    "se": ["robust", *ROW_ERRORS, *CLUSTER_ERRORS, "newey_west", "jackknife"],
    "lags": [2],
    "df": ["residual", "satterthwaite", 30],
    "test": ["{term} == 0"],
    "weights": ["V"],
    "subset": ["chosen"],
    "cluster": ["g"],
    "absorb": ["site"],
    "blocks": ["half"],
    "permute": ["{permuted}"],
    "impute": [3],
    "imputation": ["pmm"],
    "auxiliary": ["helper"],
}
# What an option is refused without.
_NEEDS = {
    **dict.fromkeys(CLUSTER_ERRORS, ("cluster",)),
    **dict.fromkeys(("interval", "resampling", "blocks"), ("bootstrap",)),
    **dict.fromkeys(("multipliers", "restricted"), ("bootstrap", "wild")),
    **dict.fromkeys(("imputation", "auxiliary"), ("impute",)),
    "permute": ("permutations",),
    "lags": ("newey_west",),
}


def slope(data, formula):
    """A user's own estimator: the coefficient of A, from the complete rows."""
    names = formula.replace("~", " ").replace("*", " ").split()
    y, *columns = data[names].dropna().to_numpy().T
    x = np.column_stack([np.ones(len(y)), *columns])
    estimate, (squares,), *_ = np.linalg.lstsq(x, y)
    at, df = names.index("A"), len(y) - x.shape[1]
    se = np.sqrt(squares / df * np.linalg.inv(x.T @ x)[at, at])
    return {"estimate": estimate[at], "se": se, "df": df}


OTHER_FITS = {
    "function": {"method": slope, "formula": "Y ~ A*X"},
    "stated": {
        "steps": {"fit": {"method": "ols", "formula": "Y ~ A*X"}},
        "estimate": "estimate(fit, A)",
        "se": "se(fit, A)",
    },
    "likelihood": {
        "unknowns": {"mu": "~ A*X", "sigma": {"above": 0}},
        "log_likelihood": "normal_pdf(Y, mu, sigma, log=true)",
    },
    "latent": {
        "unknowns": {"mu": "~ A*X", "tau": {"above": 0}, "sigma": {"above": 0}},
        "latent": {"u": "g"},
        "log_likelihood": "normal_pdf(Y, mu + tau*u, sigma, log=true)",
        "points": 1,
    },
    "posterior": {
        "unknowns": {"mu": "~ A + X", "sigma": {"above": 0}},
        "log_likelihood": "normal_pdf(Y, mu, sigma, log=true)",
        "log_prior": "-log(sigma)",
    },
    "defined": {"method": "tobit", "formula": "Y ~ A*X", "left": -1},
    "equations": {"unknowns": {"mu": "~ A*X"}, "equations": "columns(mu)*(Y - mu)"},
}
FITS = (*METHOD_NAMES, *OTHER_FITS)


def scenario(entry, groups=12, **changes):
    formula = entry.get("formula", "")
    return {
        "rows": {"g": groups, "member": 8},
        "data": DATA,
        "estimands": {"S" if "[" in formula else "A": 0},
        "estimators": {"it": entry},
    } | changes


def outcome(study, count=3):
    """The replicates of its one estimator, or the text of its refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            study = load_study(study)
    except simstudy.InputError as error:
        return str(error)
    (done,) = run_task(Task(study.generator, 0.95, (Piece(0, count, {0: study.jobs[0]}),)))
    return done.replicates[0, "it"]


@cache
def plain_entry(name):
    """With the first formula that it can fit, and instruments only if it needs them."""
    if name in OTHER_FITS:
        return OTHER_FITS[name]
    method = find_method(name)
    own = {key: value for key, value in _SMALL.items() if key in method.own_options}
    sides = sorted(_RIGHT_SIDES, key=lambda side: "[" in side)
    for side, left in product(sides, _OUTCOMES):
        entry = {"method": name, "formula": f"{left} ~ {side}", **own}
        found = outcome(scenario(entry))
        if not isinstance(found, str) and found.ok.any():
            return entry
    raise AssertionError(f"{name} fits none of the formulas; add one that suits it")


def _values(option, resamples):
    kind = TYPES.get(option)
    if option in ("bootstrap", "permutations"):
        return [resamples]
    if option in _VALUES:
        return _VALUES[option]
    if kind is bool:
        return [False]
    assert get_origin(kind) is Literal, f"give the new option {option} a value to be tried with"
    return get_args(kind)[1:]  # The first is the default.


def settings(resamples):
    """Each shared option with each of its values."""
    return [(option, x) for option in ("se", *TYPES) for x in _values(option, resamples)]


def crossed(resamples, size):
    """Every choice of ``size`` settings, with those further ones that they need."""
    usual = {option: {option: _values(option, resamples)[0]} for option in TYPES}
    usual |= {"wild": {"resampling": "wild"}, "newey_west": {"se": "newey_west"}}
    found = {}
    for chosen in combinations(settings(resamples), size):
        options = {}
        for key in (key for setting in chosen for key in setting):
            for needed in _NEEDS.get(key, ()):
                options |= usual[needed]
        if len(dict(chosen)) == size:
            options |= dict(chosen)
            found[repr(sorted(options.items()))] = options
    return list(found.values())


def takes(name, options):
    """Whether it has all these options, though it may refuse them together."""
    if name in ("latent", "posterior"):
        return options.keys() <= OBJECTIVES[name].defaults.keys()
    if name == "defined" or "unknowns" in OTHER_FITS.get(name, ()):
        return options.keys() <= OBJECTIVES["log_likelihood"].defaults.keys()
    if name in OTHER_FITS:
        own = {"se", "lags", "df", "weights", "absorb", "multipliers", "restricted"}
        return own.isdisjoint(options)
    return options.keys() <= find_method(name).defaults.keys()


def with_options(name, options):
    entry = plain_entry(name)
    term, permuted = ("S", "Z") if "[" in entry.get("formula", "") else ("A", "A")
    return entry | {
        key: value.format(term=term, permuted=permuted) if isinstance(value, str) else value
        for key, value in options.items()
    }
