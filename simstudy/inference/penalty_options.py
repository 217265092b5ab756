"""The option ``penalty`` and its companions, and what a penalised method refuses."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError, WrapValidator
from pydantic_core import PydanticCustomError

from simstudy.inference.design import Model
from simstudy.inference.options import InferencePlan, Options, listed


def _lambdas(value: Any, handler: Any) -> Any:
    try:
        return handler(value)
    except ValidationError:
        message = "should be a number that is not negative, a list of them, cv or cv_1se"
        raise PydanticCustomError("lambda", message) from None


def _no_flag(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else value


_Size = Annotated[float, Field(ge=0, le=1e100), BeforeValidator(_no_flag)]
_Sizes = Annotated[list[_Size], Field(min_length=1, max_length=1000)]
PENALTY_TYPES: dict[str, Any] = {
    "penalty": Literal["lasso", "ridge", "elastic_net", "scad", "mcp"] | None,
    "lambda": Annotated[_Size | _Sizes | Literal["cv", "cv_1se"], WrapValidator(_lambdas)],
    "alpha": Annotated[float, Field(ge=0, le=1)] | None,
    "gamma": Annotated[float, Field(gt=1, allow_inf_nan=False)] | None,
    "folds": Annotated[int, Field(ge=2, le=1000)],
    "standardise": bool,
}
PENALTY_DEFAULTS = dict.fromkeys(PENALTY_TYPES) | {"lambda": "cv", "folds": 10, "standardise": True}

NO_ERRORS = (
    "as theory gives a penalised fit no standard error or test; bootstrap shows the spread of its "
    "estimates, but those intervals do not allow for shrinkage, and are not valid"
)


def penalty_problems(model: Model, options: Options, plan: InferencePlan) -> Iterator[str]:
    """What is wrong with the ``options`` given for a penalty, to follow the method's name."""
    if not (penalty := options.get("penalty")):
        given = (name for name in PENALTY_TYPES if name in options and name != "penalty")
        yield from (f"takes '{name}' only with a penalty, as in penalty: lasso" for name in given)
        return
    if len(listed(options.get("cluster"))) > 1:
        yield "takes one clustering with a penalty"
    if not model.without_intercept().regressors:
        yield "has no term to penalise"
    if (options.get("alpha") is None) == (penalty == "elastic_net"):
        yield "takes 'alpha', the lasso's share, with penalty: elastic_net, which needs it"
    if options.get("gamma") and penalty not in ("scad", "mcp"):
        yield "takes 'gamma' only with penalty: scad or mcp"
    if penalty == "scad" and (options.get("gamma") or 3.7) <= 2:
        yield "needs a 'gamma' above 2 for scad"
    if options.get("firth") or options.get("family") == "negative_binomial":
        yield "takes no penalty with firth or with the negative_binomial family"
    if not isinstance(options.get("lambda", "cv"), str | list):
        if "folds" in options:
            yield "has no use for 'folds' with one lambda"
        if options.get("cluster") and not (plan.bootstrap or plan.permutations):
            yield "has no use for 'cluster' with one lambda and no resampling"
    if (
        plan.interval not in ("percentile", "normal", "basic", "bc", "bca")
        or plan.is_wild
        or plan.is_jackknife
    ):
        yield f"takes no such interval or resampling with a penalty, {NO_ERRORS}"
