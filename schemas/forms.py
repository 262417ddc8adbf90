"""How a model shows in the Prefect UI, whose forms display only titles and descriptions."""

import json
from collections.abc import Callable
from typing import Any

_TABS = {"null": "not set", "string": "text", "number": "number", "integer": "number"}


def form(*first: str) -> Callable[[dict[str, Any]], None]:
    """A `json_schema_extra` that puts these fields first, names the tabs of the optional ones,
    and adds each example to its description."""

    def arrange(schema: dict[str, Any]) -> None:
        fields = schema["properties"]
        for position, name in enumerate(dict.fromkeys([*first, *fields])):
            field = fields[name]
            field["position"] = position
            if "anyOf" in field:
                field["anyOf"] = [tab for choice in field["anyOf"] for tab in _tabs(choice)]
            if examples := field.get("examples"):
                field["description"] += f" Example: {_as_typed(examples[0])}"

    return arrange


def _tabs(choice: dict[str, Any]) -> list[dict[str, Any]]:
    kind = choice.get("type", "")
    if kind == "boolean":  # a switch that is left off would send nothing
        return [choice | {"const": True, "title": "on"}, choice | {"const": False, "title": "off"}]
    return [choice | {"title": choice.get("format") or _TABS.get(kind, "set")}]


def _as_typed(value: object) -> str:
    if isinstance(value, list):
        return "; ".join(map(_as_typed, value))
    return value if isinstance(value, str) else json.dumps(value)
