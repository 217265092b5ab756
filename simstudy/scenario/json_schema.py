"""The JSON Schema with which editors complete and check a scenario as it is typed."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from simstudy.scenario.schema import ScenarioSpec

# The docstrings of the scenario's keys, as descriptions in its JSON Schema.
#
# pydantic's ``use_attribute_docstrings`` would read them from the source in every command.


class WithDescriptions(GenerateJsonSchema):
    """A generator of JSON Schemas that describes each field by its docstring."""

    def model_schema(self, schema: Any) -> JsonSchemaValue:
        described, model = super().model_schema(schema), schema["cls"]
        for name, text in _docstrings(model):
            if field := model.model_fields.get(name):
                described["properties"][field.alias or name]["description"] = text
        return described


def _docstrings(model: type[BaseModel]) -> Iterator[tuple[str, str]]:
    """Each field's docstring, inherited ones first so that a subclass's own replace them."""
    for each in reversed(model.__mro__[: model.__mro__.index(BaseModel)]):
        (definition,) = ast.parse(inspect.getsource(each)).body
        assert isinstance(definition, ast.ClassDef)
        for statements in pairwise(definition.body):
            match statements:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    yield name, inspect.cleandoc(text)


_EXPRESSION = {"type": ["number", "string", "boolean", "array"]}
_LEVEL = {"type": ["number", "string", "boolean"]}
_LEVELS = {
    "description": "A list, a range {from, to, step}, or labels with their expressions.",
    "anyOf": [
        _LEVEL,
        {"type": "array", "items": _LEVEL, "minItems": 1, "uniqueItems": True},
        {"type": "object", "additionalProperties": _EXPRESSION},
    ],
}
_BLOCK = {"type": "object", "additionalProperties": _LEVELS}
_CALIBRATION = {
    "type": "object",
    "properties": {
        "solve": {"type": "string", "description": "An equation, such as mean(Y > C) == 0.3."},
        "between": {"type": "array", "minItems": 2, "maxItems": 2},
    },
    "required": ["solve", "between"],
    "additionalProperties": False,
}
_FUNCTION_LINE = {
    "type": "object",
    "properties": {"function": {"type": "string", "description": "file.py:name or file.R:name."}},
    "required": ["function"],
}
_FIT = {
    "method": {"type": "string", "description": "See simstudy list; or file.py:function."},
    "function": {"description": "For a step: file.py:name or file.R:name gives each row a value."},
    "formula": {"type": "string", "description": "Such as Y ~ C + [X ~ Z]."},
    "unknowns": {"description": "A model's predictors, as ~ A + X, and numbers, as {above: 0}."},
    "log_likelihood": {"description": "A value for each row, whose sum is maximised."},
    "log_prior": {"description": "One number. The results are then the posterior's."},
    "draws": {"description": "With log_prior: the least number of effective draws."},
    "latent": {"description": "Standard normals for each level of a grouping, as {u: clinic}."},
    "points": {"description": "With latent: the quadrature's points. 1 is Laplace's method."},
    "loss": {"description": "A value for each row, whose sum is minimised."},
    "equations": {"description": "Values for each row, whose sums are set to zero."},
    "weighting": {"description": "For GMM: two_step, one_step, iterated or continuous."},
    "per": {"description": "The fit has one row for each level of this grouping."},
    "cross_fit": {"description": "The number of folds. A row is predicted without its own."},
}
_REPEATING = {
    "for": {"description": "Repeat it for each entry of a list or a block, as in {g: G}."},
    "value": {"description": "With for or by: the expression to repeat, in place of a fit."},
    "by": {"description": "Fit each level of this grouping apart."},
}
_RESULTS = {
    "estimate": "Without a method: one number a data set, such as mean(Y) / mean(X).",
    "se": "A kind of standard error, such as hc3 or jackknife; without a method, an expression.",
    "df": "residual, normal, satterthwaite, or an expression.",
    "lower": "Without a method: the interval's lower limit.",
    "upper": "Without a method: the interval's upper limit.",
    "p_value": "Without a method: the p-value. Alone, it makes the estimator a test.",
}
_SHARED_OPTIONS = {
    "weights": "A variable or an expression.",
    "subset": "Fit only the rows that meet this condition.",
    "cluster": "The variable whose groups are independent.",
    "absorb": "Variables whose fixed effects are removed.",
    "test": "What the p-value tests, such as X == 1, or a list for a joint test.",
    "penalty": "For ols, glm, logistic and cox: lasso, ridge, elastic_net, scad or mcp.",
    "lambda": "The penalty's size; or a list, cv or cv_1se, to choose it by cross-validation.",
    "bootstrap": "The number of resamples.",
    "permutations": "The number of permutations of a randomisation test.",
    "impute": "The number of imputations of missing values.",
    "terms": "The fit's own name for each estimand, as in {ATT: A}.",
    "read": "For a function: results and diagnostics as code in its language, from `fit`.",
}
_ESTIMATOR = {
    "type": ["object", "string"],
    "properties": {
        **_FIT,
        "where": {"type": "string", "description": "Run it only in the cells that meet this."},
        "replicates": {"type": ["number", "string"], "description": "Run it this often at most."},
        "timeout": {"type": "number", "description": "Seconds a fit, for your own function."},
        # These have no type, since a user's function may take an option of the same name.
        "steps": {
            "description": "Worked out first, in order: expressions, and fits.",
            "additionalProperties": {"properties": _FIT | _REPEATING},
        },
        "diagnostics": {"description": "Further numbers of each data set, by name."},
        **{key: {"description": text} for key, text in (_RESULTS | _SHARED_OPTIONS).items()},
    },
    "anyOf": [
        {"required": [key]} for key in ("method", "unknowns", "estimate", "lower", "p_value")
    ],
}
_METHOD = {
    "type": "object",
    "properties": {
        "description": {"type": "string", "description": "One line, for simstudy list."},
        "options": {"type": "object", "description": "Each option's default; null requires it."},
        # An option's name may stand for any value.
        **{key: {"description": each["description"]} for key, each in _FIT.items()},
        **{key: {"description": text} for key, text in (_RESULTS | _SHARED_OPTIONS).items()},
        "steps": {"type": "object", "description": "Worked out first, in order."},
    },
}
_SECTIONS: dict[str, dict[str, Any]] = {
    "extends": {"type": ["string", "array"], "items": {"type": "string"}},
    "functions": {"type": "object", "additionalProperties": _EXPRESSION},
    "methods": {"type": "object", "additionalProperties": _METHOD},
    # Parsers of YAML 1.1 read 1e5 as text.
    "replicates": {"type": ["number", "string"], "minimum": 1, "pattern": "^[0-9._eE+]+$"},
    "grid": {"anyOf": [_BLOCK, {"type": "array", "items": _BLOCK}]},
    "exclude": {"type": ["string", "array"], "items": {"type": "string"}},
    "parameters": {
        "type": "object",
        "additionalProperties": {"anyOf": [_EXPRESSION, _CALIBRATION]},
    },
    "rows": {"type": "object", "additionalProperties": _EXPRESSION},
    "keep": {"type": "string"},
    "data": {
        "type": ["object", "string"],
        "additionalProperties": {"anyOf": [_EXPRESSION, _FUNCTION_LINE]},
    },
    "estimands": {"type": "object", "additionalProperties": _EXPRESSION},
    "measures": {"type": "object", "additionalProperties": {"type": "string"}},
    "estimators": {"type": "object", "additionalProperties": _ESTIMATOR, "minProperties": 1},
}
_SHORT_FORMS = {"type": ["string", "number", "array"]}


def json_schema() -> dict[str, Any]:
    schema = ScenarioSpec.model_json_schema(schema_generator=WithDescriptions)
    for key, section in _SECTIONS.items():
        schema["properties"][key] = section | {
            "description": schema["properties"][key]["description"]
        }
    # Blocks and lists in `expect` and `published` have short forms, such as a bare value.
    for name, block in schema["$defs"].items():
        for key, entry in block.get("properties", {}).items():
            if entry.get("type") == "array":
                block["properties"][key] = {"anyOf": [entry, entry["items"]]}
        schema["$defs"][name] = {"anyOf": [block, _SHORT_FORMS]}
    # A file that extends another may give any part of an entry, and a shared file needs no data.
    whole = schema["properties"]
    schema["properties"] = {key: _in_part(each) for key, each in whole.items()}
    schema["if"] = {"required": ["extends"]}
    schema["else"] = {
        "properties": whole,
        "anyOf": [{"required": x} for x in (schema.pop("required"), ["functions"], ["methods"])],
    }
    schema["$defs"] |= {f"{name}Part": _in_part(each) for name, each in schema["$defs"].items()}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _in_part(schema: Any) -> Any:
    """The same with no key required, and with null allowed for any value."""
    if not isinstance(schema, dict):
        return schema
    part = {key: each for key, each in schema.items() if key not in ("required", "minProperties")}
    if "$ref" in part:
        part["$ref"] += "Part"
    if "type" in part:
        kinds = part["type"] if isinstance(part["type"], list) else [part["type"]]
        part["type"] = list(dict.fromkeys([*kinds, "null"]))
    if "properties" in part:
        part["properties"] = {key: _in_part(each) for key, each in part["properties"].items()}
    if "additionalProperties" in part:
        part["additionalProperties"] = _in_part(part["additionalProperties"])
    if "anyOf" in part:
        part["anyOf"] = [_in_part(each) for each in part["anyOf"]]
    return part
