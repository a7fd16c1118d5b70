"""Imports point one way, and the public calls show their keywords."""

import ast
import inspect
import pydoc
from dataclasses import fields
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_sdarl as ts
from torch_sdarl.inputs.options import Context, Options

ROOT = Path(ts.__file__).parent


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checkers, count too."""
    files = {
        ".".join(file.relative_to(ROOT.parent).with_suffix("").parts): file for file in ROOT.rglob("*.py")
    }
    graph = {}
    for name, file in files.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for alias in node.names:
                    homes = f"{source}.{alias.name}", source, f"{source}.__init__"
                    graph[name].add(next(home for home in homes if home in files))
    del graph["torch_sdarl.__init__"]  # It loads its names on first use.
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("torch_sdarl.results.text") < order.index("torch_sdarl.results.fit")


@pytest.mark.parametrize("name", ["fit", "fit_path", "fit_probes", "stability_selection", "infer", "certify"])
def test_every_keyword_is_in_the_signature_with_its_type_and_default(name):
    function, defaults = getattr(ts, name), {f.name: f.default for f in (*fields(Options), *fields(Context))}
    if name in ("fit_probes", "stability_selection"):
        del defaults["checkpoint"]
    if name == "stability_selection":
        del defaults["log_dir"]
    parameters = inspect.signature(function).parameters
    assert {key: parameters[key].default for key in defaults} == defaults
    assert all(
        each.annotation is not each.empty and each.kind is not each.VAR_KEYWORD
        for each in parameters.values()
    )
    assert "restarts: int = 0" in pydoc.render_doc(function)
