"""The public surface, one line for each name, argument, attribute and flag.

`data/surface.txt` has that of every release. To release, add the lines that this prints.
"""

import importlib
import inspect
import typing

import pydantic
import typer.main

from braggdip.cli import app

MODULES = "", ".plots", ".readers", ".schemas", ".flows", ".tasks", ".tasks.methods"
# Each is listed under its own name.
EXPORTED = "Grain", "Phase", "Result", "Settings"


def surface():
    lines = set()
    for module in (importlib.import_module(f"braggdip{name}") for name in MODULES):
        tasks = [name for name, member in vars(module).items() if hasattr(member, "fn")]
        for name in getattr(module, "__all__", tasks):
            member = getattr(module, name)
            lines |= {*_lines(f"{module.__name__}.{name}", getattr(member, "fn", member))}
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"{name} {flag}" for option in command.params for flag in option.opts}
    return lines


def _lines(name, member):
    yield name
    if not isinstance(member, type) and callable(member):
        for place, one in enumerate(inspect.signature(member).parameters.values()):
            where = "" if one.kind is one.KEYWORD_ONLY else f"{place}: "
            yield f"{name}({where}{one.name}{'' if one.default is one.empty else '=…'})"
        if ".tasks." not in name:  # what a stage returns is only to be handed on
            yield from _of_types(f"{name}()", _hints(member).get("return"))
    if not isinstance(member, type):
        return
    kinds = _hints(member)
    if issubclass(member, pydantic.BaseModel):
        kinds = {key: field.annotation for key, field in member.model_fields.items()}
    ours = (one for one in member.__mro__ if one.__module__.startswith("braggdip"))
    for key in {*kinds, *(key for one in ours for key in vars(one))}:
        if not key.startswith(("_", "model_")):
            value = inspect.getattr_static(member, key, None)
            yield from _lines(f"{name}.{key}", value if inspect.isfunction(value) else None)
            yield from _of_types(f"{name}.{key}", kinds.get(key))


def _of_types(name, kind):
    is_ours = isinstance(kind, type) and kind.__module__.startswith("braggdip")
    if is_ours and kind.__name__ not in EXPORTED and name.count(".") < 4:
        yield from _lines(name, kind)
    for part in typing.get_args(kind):
        yield from _of_types(name, part)


def _hints(member):
    try:
        return typing.get_type_hints(member)
    except (NameError, TypeError):
        return {}


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
