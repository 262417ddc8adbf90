"""The names, arguments, attributes and flags that the manual shows, one line each.

`data/surface.txt` has those of every release. To release, add the lines that this prints.
"""

import importlib
import inspect
import re
import typing
from pathlib import Path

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
            if name in ("Settings", "Simulation") and module.__name__ != "braggdip":
                lines.add(f"{module.__name__}.{name}")
                continue
            lines |= {*_lines(f"{module.__name__}.{name}", getattr(member, "fn", member))}
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"{name} {flag}" for option in command.params for flag in option.opts}
    return lines


def documented(lines):
    """Those whose words all stand as code in a page that was written for users."""
    root = Path(__file__).parent.parent
    pages = [root / "README.md", *(root / "docs").glob("*.md"), root / "docs/tutorial.ipynb"]
    code = re.findall(r"```.*?```|`.*?`", "".join(one.read_text("utf-8") for one in pages), re.S)
    words = set(re.findall(r"[\w-]+", " ".join(code)))
    return {line for line in lines if words.issuperset(re.findall(r"[\w-]+", line))}


def _lines(name, member):
    yield name
    if not isinstance(member, type) and callable(member):
        yield from (f"{name}({one})" for one in {*inspect.signature(member).parameters} - {"self"})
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
    if is_ours and kind.__name__ not in EXPORTED and name.count(".") < 3:
        yield from _lines(name, kind)
    for part in typing.get_args(kind):
        yield from _of_types(name, part)


def _hints(member):
    try:
        return typing.get_type_hints(member)
    except (NameError, TypeError):
        return {}


if __name__ == "__main__":
    print(*sorted(documented(surface())), sep="\n")
