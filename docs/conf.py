"""The site: the manual, the tutorial as it runs, and a reference from the docstrings."""

import importlib
import sys
from pathlib import Path

from jupyter_client import KernelManager

import braggdip
from braggdip.results.columns import columns_of

sys.path.insert(0, str(Path(__file__).parent))
from generate import shape_and_units

project, release = "braggdip", braggdip.__version__
copyright = "The braggdip contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_sourcelink = "furo", False

myst_heading_anchors = 3
nb_execution_mode, nb_execution_raise_on_error, nb_execution_in_temp = "force", True, True
nb_execution_timeout, nb_output_stderr = 600, "warn"
KernelManager.transport_encryption.default_value = "auto"  # or the kernel warns

default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "description"
autodoc_typehints_description_target, autodoc_class_signature = "documented", "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__, model_config"}

# A flow or a task shows as the function that it runs.
for package in map(importlib.import_module, ("braggdip.flows", "braggdip.tasks")):
    for name in package.__all__:
        member = getattr(package, name)
        setattr(package, name, getattr(member, "fn", member))


def describe_column(app, what, name, value, options, lines):
    """A grain's attributes are described once, for the file and for this reference."""
    owner, _, attribute = name.rpartition(".")
    if owner == "braggdip.Grain" and (column := columns_of(braggdip.Grain).get(attribute)):
        text, form = column.doc.replace("*", r"\*"), shape_and_units(column)
        lines[:] = [f"[{form}] " * bool(form) + f"{text}.", ""]


def setup(app):
    app.connect("autodoc-process-docstring", describe_column)
