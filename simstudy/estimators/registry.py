"""The built-in methods by name. A family is imported only when one of its methods is used."""

from importlib import import_module

from simstudy.errors import InputError, suggest
from simstudy.estimators.method import Method

_FAMILIES = {
    "linear": ("ols", "tsls", "liml", "fuller", "jive", "anderson_rubin", "spsl"),
    "double_robust": ("loc_eff", "eem", "br_beta", "br_gamma"),
    "measurement_error": ("smm", "smm_adjusted", "smm_bounded", "smm_improved", "smm_uniform"),
    "binary": ("logistic", "predictor_substitution", "residual_inclusion"),
    "classical": ("t_test", "anova", "rank_sum", "chi_squared"),
    "survival": ("log_rank", "aft", "buckley_james"),
    "bayes": ("bayes_iv", "bayes_iv_dpm"),
}
_FAMILY_OF = {name: family for family, names in _FAMILIES.items() for name in names}
_ELSEWHERE = {"lm": "ols", "ivreg": "tsls", "iv": "tsls", "glm": "logistic", "survreg": "aft"}

METHOD_NAMES = tuple(_FAMILY_OF)


def find_method(name: str) -> Method:
    if name not in _FAMILY_OF:
        hint = suggest(_ELSEWHERE.get(name, name), METHOD_NAMES)
        if "." in name:
            hint = "; name a function of your own as file.py:function"
        raise InputError(f"unknown method '{name}'{hint}")
    return getattr(import_module(f"simstudy.estimators.{_FAMILY_OF[name]}"), name)
