"""The one way in which imports run, and what each folder keeps to itself."""

import ast
import collections
import pathlib
import re

import pytest

import jaxepi as je

ROOT = pathlib.Path(je.__file__).parent
LEVELS = {
    "_kernels": -1,
    "_numerics": 0,
    "models": 1,
    "populations": 1,
    "methods": 2,
    "simulation": 3,
    "inference": 4,
    "analysis": 4,
    "io": 5,
    "plot": 5,
    "contract": 5,
}
EDGES = {"pandas": "io", "xarray": "io", "matplotlib": "plot"}
EDGES |= dict.fromkeys(["openpyxl", "pyarrow", "epiweeks"], "io")
# `released.py` reads the fields of classes that are gone.
TREES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path.name != "released.py"
}
OF_NAMED_TUPLES = {"_replace", "_fields", "_asdict"}


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def imports(tree):
    for node in nodes(tree, ast.Import, ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from (prefix + alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LEVELS)
def test_imports_run_one_way_and_use_no_private_module(layer):
    for path, tree in TREES.items():
        for name in imports(tree) if path.parts[0] == layer else ():
            top, *rest = name.split(".")
            if top == "jaxepi":
                assert rest[0] == layer or LEVELS[rest[0]] < LEVELS[layer], (path, name)
                assert not any(part[0] == "_" for part in rest[1:]), (path, name)
            else:
                assert not re.search(r"\._|\.internal", name), (path, name)
                assert EDGES.get(top, layer) == layer, (path, name)


def foreign_members(trees):
    """Underscored members that are read, other than from `self`, in a folder whose own
    classes do not have them."""
    declared, used = collections.defaultdict(lambda: set(OF_NAMED_TUPLES)), set()
    for path, tree in trees.items():
        for line in (line for c in nodes(tree, ast.ClassDef) for line in c.body):
            names = (
                [line] if isinstance(line, ast.FunctionDef) else nodes(line, ast.Name)
            )
            declared[path.parent] |= {getattr(x, "id", None) or x.name for x in names}
        for node in nodes(tree, ast.Attribute):
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                used.add((path, node.attr))
            elif isinstance(node.ctx, ast.Store):
                declared[path.parent].add(node.attr)
        for call in nodes(tree, ast.Call):
            if ast.unparse(call.func) in ("getattr", "hasattr"):
                used.add((path, str(getattr(call.args[1], "value", ""))))
    private = ((path, name) for path, name in used if re.match("_[^_]", name))
    return {(str(p), name) for p, name in private if name not in declared[p.parent]}


def questions_of_kind(trees):
    """Uses of a rate's or transition's class other than to build one, or of their list."""
    models = [tree for path, tree in TREES.items() if path.parts[0] == "models"]
    kinds = {"AbstractRate", "AbstractTransition"}
    for c in (c for tree in models for c in nodes(tree, ast.ClassDef)):
        kinds |= {c.name for base in c.bases if ast.unparse(base) in kinds}
    assert {"Erlang", "After", "Prob", "Infection", "Threshold", "Move"} < kinds
    concrete, found = {k for k in kinds if not k.startswith("Abstract")}, set()
    for path, tree in trees.items():
        if path.parts[0] not in ("models", "__init__.py"):
            built = {call.func for call in nodes(tree, ast.Call)}
            names = {x.id for x in nodes(tree, ast.Name) if x not in built}
            names |= {x.value for x in nodes(tree, ast.Constant)}
            names = names & concrete | {x.attr for x in nodes(tree, ast.Attribute)} & {
                "transitions"
            }
            found |= {(str(path), name) for name in names}
    return found


def test_no_folder_uses_the_underscored_members_of_another():
    assert not foreign_members(TREES)
    spy = {pathlib.Path("io/x.py"): ast.parse("run._saved, getattr(state, '_parts')")}
    assert {name for _, name in foreign_members(spy)} == {"_saved", "_parts"}


def test_only_models_asks_which_kind_a_rate_or_transition_is():
    assert not questions_of_kind(TREES)
    spy = ast.parse(
        "isinstance(x, Erlang), type(x).__name__ == 'After', model.transitions"
    )
    assert len(questions_of_kind({pathlib.Path("methods/x.py"): spy})) == 3
