"""The base class of immutable, validated parameter groups."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from railtt.errors import InputError, suggest_name


def _reject_non_number(value: object) -> object:
    # pydantic would coerce True to 1, and "1.200" to 1.2
    if isinstance(value, bool | str):
        raise ValueError("must be a number")
    return value


Number = Annotated[float, BeforeValidator(_reject_non_number)]
Count = Annotated[int, BeforeValidator(_reject_non_number)]


class Settings(BaseModel):
    """An immutable pydantic model that raises :class:`InputError` for invalid fields."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError("; ".join(map(self._format_error, error.errors()))) from None

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with the fields in ``changes`` replaced."""
        explicit_values = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**(explicit_values | changes))

    @classmethod
    def _format_error(cls, error: Any) -> str:
        """Format one item of ``ValidationError.errors()``."""
        key = ".".join(map(str, error["loc"]))
        if error["type"] == "extra_forbidden":
            return f"unknown key {key!r}{suggest_name(str(error['loc'][-1]), cls.model_fields)}"
        if error["type"] == "missing":
            return f"{key!r} is missing"
        reason = error["msg"].removeprefix("Value error, ")
        return f"{key} = {error['input']!r}: {reason}" if key else reason
