"""Combinations of the shared options that cannot be honoured, found before any data exist."""

from collections.abc import Iterator

from simstudy.errors import InputError
from simstudy.inference.design import INTERCEPT, Model
from simstudy.inference.hypothesis import read_hypothesis
from simstudy.inference.options import (
    CLUSTER_ERRORS,
    ROW_ERRORS,
    WITH_LEVERAGE,
    InferencePlan,
    Options,
    Traits,
    listed,
)


def unmet(
    traits: Traits, plan: InferencePlan, model: Model, terms: tuple[str, ...], options: Options
) -> list[str]:
    """The reasons why the shared ``options`` cannot be honoured, worded to follow its name."""
    reasons = [
        *_of_rows(model, options),
        *_of_errors(traits, plan, options),
        *_of_df(traits, plan, options),
        *(_of_profile if plan.interval == "profile" else _of_bootstrap)(traits, plan, options),
        *_of_permutations(traits, plan, model, options),
    ]
    try:
        reasons += _of_test(traits, plan, model, terms)
    except InputError as error:
        reasons.append(str(error))
    return reasons


def _of_rows(model: Model, options: Options) -> Iterator[str]:
    for name in ("weights", "subset"):
        if len(listed(options.get(name))) > 1:
            yield f"takes one expression for '{name}', not a list"
    if options.get("absorb") and model.regressors == (INTERCEPT,):
        yield "has nothing left to estimate, as the absorbed effects replace the intercept"
    for name in ("imputation", "auxiliary"):
        if options.get(name) and "impute" not in options:
            yield f"takes '{name}' only with the number of imputations, as in impute: 20"


def _of_errors(traits: Traits, plan: InferencePlan, options: Options) -> Iterator[str]:
    ways = len(listed(options.get("cluster")))
    resamples = plan.bootstrap or plan.permutations or plan.is_jackknife
    if plan.is_jackknife and (plan.bootstrap or plan.permutations or options.get("se")):
        yield "takes the jackknife in place of 'bootstrap', 'permutations' and another se"
    if plan.se in CLUSTER_ERRORS and not ways:
        yield f"needs the option 'cluster' for se: {plan.se}"
    if ways and not resamples and plan.se not in (*CLUSTER_ERRORS, "newey_west"):
        if traits.sandwich:
            yield "would ignore 'cluster' with this se; choose one that starts with cr, as cr1"
        else:
            yield "takes 'cluster' only with 'bootstrap' or 'permutations'"
    if ways > 1 and (resamples or plan.se in (*WITH_LEVERAGE, "newey_west")):
        yield "takes several clusterings only with se: cr0, cr1 or cr1s, and without resampling"
    if ways > 4:
        yield "takes at most 4 clusterings"
    if plan.lags is not None and plan.se != "newey_west":
        yield "takes 'lags' only with se: newey_west"
    if plan.se == "newey_west" and plan.bootstrap and plan.resampling == "pairs" and not ways:
        yield "cannot resample rows with se: newey_west, as that would break up their order"
    if options.get("blocks") and "bootstrap" not in options and "permutations" not in options:
        yield "takes 'blocks' only with 'bootstrap' or 'permutations'"


def _of_df(traits: Traits, plan: InferencePlan, options: Options) -> Iterator[str]:
    if plan.df is not None and plan.bootstrap and plan.interval != "normal":
        yield f"has no use for 'df' with the bootstrap's {plan.interval} interval"
    if plan.df != "satterthwaite":
        return
    if plan.se == "classical":
        is_known = traits.linear or (traits.covariance and not traits.sandwich)
    else:
        is_known = traits.sandwich == "leverage" and plan.se in ROW_ERRORS + CLUSTER_ERRORS
    if (
        not is_known
        or plan.bootstrap
        or plan.is_jackknife
        or len(listed(options.get("cluster"))) > 1
    ):
        yield "has no Satterthwaite degrees of freedom with these standard errors"


def _of_profile(traits: Traits, plan: InferencePlan, options: Options) -> Iterator[str]:
    if not (traits.profile and traits.wald):
        yield "has no interval: profile, which is for glm, logistic, cox and a log_likelihood"
    others = ("cluster", "df", "test", "bootstrap", "resampling", "permutations", "impute")
    if given := [name for name in others if options.get(name)] + ["se"] * (plan.se != "classical"):
        yield f"cannot take '{given[0]}' with interval: profile, which uses only the likelihood"


def _of_bootstrap(traits: Traits, plan: InferencePlan, options: Options) -> Iterator[str]:
    is_wild = plan.resampling == "wild"
    if "bootstrap" not in options and (is_wild or plan.interval != "percentile"):
        name = "resampling" if is_wild else "interval"
        yield f"takes '{name}' only with the number of resamples, as in bootstrap: 999"
    if is_wild and not traits.linear:
        yield "has no wild bootstrap, which is for the linear methods such as ols and tsls"
    if is_wild and (plan.interval in ("bc", "bca") or options.get("blocks")):
        kind = "bc" if plan.interval == "bc" else "bca"
        yield f"takes neither interval: {kind} nor 'blocks' with the wild bootstrap"
    if plan.multipliers != InferencePlan.multipliers and not is_wild:
        yield "takes 'multipliers' only with resampling: wild"
    if not plan.restricted and not is_wild:
        yield "takes 'restricted' only with resampling: wild"
    if options.get("restricted") and not (is_wild and plan.interval == "t"):
        yield "imposes the hypothesis only with resampling: wild and interval: t"
    if plan.interval == "t" and not traits.wald:
        yield "has no standard error of its own, which interval: t needs"
    if plan.bootstrap and plan.interval != "percentile" and options.get("impute"):
        yield "takes no 'interval' with 'impute', as Rubin's rules then give the interval"


def _of_test(
    traits: Traits, plan: InferencePlan, model: Model, terms: tuple[str, ...]
) -> Iterator[str]:
    if not plan.test:
        return
    involved = read_hypothesis(plan.test, terms, model).contrasts.any(axis=0).sum()
    if not traits.wald and not (plan.bootstrap or plan.permutations or plan.is_jackknife):
        yield "has no standard error for 'test'; add 'bootstrap'"
    elif involved > 1 and plan.needs_errors and not (traits.covariance or traits.sandwich):
        yield "gives no covariances, so a test of several terms needs 'bootstrap'"


def _of_permutations(
    traits: Traits, plan: InferencePlan, model: Model, options: Options
) -> Iterator[str]:
    if plan.permute and "permutations" not in options:
        yield "takes 'permute' only with their number, as in permutations: 999"
    if not plan.permutations:
        return
    if plan.bootstrap:
        yield "cannot combine 'permutations' with 'bootstrap'"
    if model.endogenous and traits.permutations != "instruments":
        yield "has no valid permutation test with instruments; anderson_rubin has one"
