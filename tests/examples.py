"""The examples of the Python reference. As a program, it runs those that need a Prefect server."""

import doctest
import inspect
import re
import sys

import braggdip
from braggdip import flows, plots, tasks

from helpers import ROOT

PAGE = (ROOT / "docs/api.md").read_text("utf-8")
PLAIN, PREFECT = (braggdip, plots), (tasks, flows)


def functions_of(modules):
    """By their full names, in the page's order."""
    found = {
        f"{module.__name__}.{name}": getattr(member, "fn", member)
        for module in modules
        for name in module.__all__
        if not isinstance(member := getattr(module, name), type)
    }
    return dict(sorted(found.items(), key=lambda item: PAGE.find(f"{item[0]}\n")))


def prepared(with_prefect):
    """What the page has defined before the examples."""
    first, second = re.findall(r"```python\n(.*?)```", PAGE, re.S)
    exec(first + second * with_prefect, names := {})
    return names


def failures_in(member, names):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(member), {}, str(member), None, 0)
    assert example.examples, f"{member} has no example"
    example.globs = names
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    return runner.run(example, clear_globs=False).failed


if __name__ == "__main__":
    shared = prepared(with_prefect=True)
    sys.exit(sum(failures_in(member, shared) for member in functions_of(PREFECT).values()))
