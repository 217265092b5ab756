"""Plain messages for options that have several forms."""

from pydantic import ValidationError, ValidatorFunctionWrapHandler, WrapValidator
from pydantic_core import PydanticCustomError


def should_be(description: str) -> WrapValidator:
    """One message for a union, in place of a complaint about its first form alone."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(value)
        except ValidationError:
            raise PydanticCustomError("form", "should be {form}", {"form": description}) from None

    return WrapValidator(validate)
