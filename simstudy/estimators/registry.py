"""The built-in methods by name. A family is imported only when one of its methods is used."""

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
        "ols": "lm",
        "tsls": "ivreg iv",
        "glm": "poisson negative_binomial glm.nb gee",
        "mixed": "lmer lme lmm mixedlm",
        "t_test": "t.test ttest welch",
        "anova": "aov oneway.test",
        "rank_sum": "wilcoxon wilcox.test mann_whitney kruskal kruskal.test signed_rank",
        "chi_squared": "chisq chisq.test chi2 prop.test",
        "cox": "coxph stcox",
        "log_rank": "survdiff",
        "aft": "survreg",
    }.items()
    for name in names.split()
}

METHOD_NAMES = tuple(_FAMILY_OF)


def find_method(name: str) -> Method:
    if name not in _FAMILY_OF:
        hint = suggest(_ELSEWHERE.get(name, name), METHOD_NAMES)
        if "." in name and name not in _ELSEWHERE:
            hint = "; name a function of your own as file.py:function"
        raise InputError(f"unknown method '{name}'{hint}")
    return getattr(import_module(f"simstudy.estimators.{_FAMILY_OF[name]}"), name)
