"""The built-in methods by name. A family is imported only when one of its methods is used."""

import contextlib
from importlib import import_module

from simstudy.errors import InputError, suggest
from simstudy.estimators.method import Method

_FAMILIES = {
    "linear": ("ols", "tsls", "liml", "fuller", "jive", "anderson_rubin", "spsl"),
    "double_robust": ("loc_eff", "eem", "br_beta", "br_gamma"),
    "measurement_error": ("smm", "smm_adjusted", "smm_bounded", "smm_improved", "smm_uniform"),
    "glm": ("glm", "logistic"),
    "mixed": ("mixed",),
    "binary": ("predictor_substitution", "residual_inclusion"),
    "classical": ("t_test", "anova", "rank_sum", "chi_squared"),
    "survival": ("cox", "exponential", "weibull", "log_rank", "aft", "buckley_james"),
    "bayes": ("bayes_iv", "bayes_iv_dpm"),
}
_FAMILY_OF = {name: family for family, names in _FAMILIES.items() for name in names}
# What R, Stata or common usage calls a method.
_ELSEWHERE = {
    name: ours
    for ours, names in {
        "ols": "lm lm_robust feols regress linear",
        "tsls": "ivreg iv 2sls iv2sls",
        "logistic": "logit",
        "glm with family: binomial and link: probit": "probit",
        "glm with family: poisson": "poisson",
        "glm with family: negative_binomial": "negative_binomial glm.nb negbin",
        "glm with the option cluster": "gee",
        '"lme4::glmer", which runs in R': "glmer",
        "estimate: mean(Y), with no method": "mean",
        "estimate: median(Y), with no method": "median",
        "mixed": "lmer lme lmm mixedlm",
        "t_test": "t.test ttest ttest_ind welch",
        "anova": "aov oneway.test f_oneway",
        "rank_sum": "wilcoxon wilcox.test mann_whitney mannwhitneyu kruskal kruskal.test "
        "signed_rank",
        "chi_squared": "chisq chisq.test chi2 prop.test",
        "cox": "coxph stcox phreg",
        "log_rank": "survdiff logrank",
        "aft": "survreg",
    }.items()
    for name in names.split()
}

METHOD_NAMES = tuple(_FAMILY_OF)


def find_method(name: str) -> Method:
    """The built-in method of this name, or else one that an installed package offers."""
    if name not in _FAMILY_OF:
        from simstudy.estimators.offered import offered_method, offered_names

        with contextlib.suppress(KeyError):
            return offered_method(name)
        hint = suggest(name, [*METHOD_NAMES, *offered_names()]) or "; simstudy list names them all"
        if ours := _ELSEWHERE.get(name):
            hint = f"; did you mean '{ours}'?" if ours in _FAMILY_OF else f"; write {ours}"
        elif "." in name:
            hint = "; name a function as file.py:function, file.R:function or package::function"
        raise InputError(f"unknown method '{name}'{hint}")
    return getattr(import_module(f"simstudy.estimators.{_FAMILY_OF[name]}"), name)
