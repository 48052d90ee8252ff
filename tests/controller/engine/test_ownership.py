"""Only the engine writes its state, and only the assets know their kinds. Both are read from the source."""

import ast
import inspect
import textwrap
from pathlib import Path

import controller
from controller.assets.base import Asset
from controller.engine.engine import Engine
from tests.kit import battery, site

ROOT = Path(controller.__file__).parents[1]
IN_PLACE = {"add", "append", "clear", "discard", "extend", "pop", "remove", "setdefault", "update"}
CACHES = {"called_hours"}


def sources(*, but):
    for folder in ("controller", "simulators"):
        for path in (ROOT / folder).rglob("*.py"):
            if not path.relative_to(ROOT).as_posix().startswith(but):
                yield path.relative_to(ROOT), ast.parse(path.read_text())


def names_in(node):
    """`a.b[0].c` gives a, b and c."""
    if isinstance(node, ast.Attribute):
        return [*names_in(node.value), node.attr.lstrip("_")]
    if isinstance(node, ast.Subscript):
        return names_in(node.value)
    return [node.id] if isinstance(node, ast.Name) else []


def writes(tree, methods):
    """Each assignment to an attribute or item, and each call of one of `methods`: its line and what it changes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            yield node.lineno, names_in(node.value)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in methods:
            yield node.lineno, names_in(node.func.value)


def writing_methods(part):
    tree = ast.parse(textwrap.dedent(inspect.getsource(type(part))))
    methods = [node for node in tree.body[0].body if isinstance(node, ast.FunctionDef) and node.name not in CACHES]
    found = set()
    for _ in methods:  # until those that only call others are found too
        found |= {m.name for m in methods if any(names[:1] == ["self"] for _, names in writes(m, IN_PLACE | found))}
    return found


def outside_writes(tree):
    engine = Engine(site({"b": battery()}))
    names = ("position", "book", "offers", "baseline", "verifier", "tracker", "responder", "meters", "observer")
    parts = {name: getattr(engine, name) for name in names} | {"past": engine.position.past}
    lines = [line for line, changed in writes(tree, ()) if changed[-1:] == ["engine"]]
    for name, part in parts.items():
        found = writes(tree, writing_methods(part) | IN_PLACE)
        lines += [line for line, changed in found if name in changed and {"engine", "position"} & set(changed)]
    return sorted(set(lines))


def test_the_check_finds_a_write_through_the_engine():
    code = "engine.plan = None\nself._engine.baseline.keep([])\nposition.state_version += 1\nengine.book.in_force()"
    assert outside_writes(ast.parse(code)) == [1, 2, 3]


def test_nothing_outside_the_engine_writes_its_state():
    outside = sources(but=("controller/engine/", "controller/markets/reserves/"))
    users = [(path, tree) for path, tree in outside if "engine" in ast.dump(tree)]
    assert len(users) > 20
    assert [f"{path}:{line}" for path, tree in users for line in outside_writes(tree)] == []


def test_nothing_outside_the_assets_asks_for_an_assets_class():
    kinds, found = [Asset], []
    for kind in kinds:
        kinds += kind.__subclasses__()
    for path, tree in sources(but=("controller/assets/",)):
        for node in ast.walk(tree):
            is_check = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "isinstance"
            asked = node.args[1] if is_check else node.cls if isinstance(node, ast.MatchClass) else None
            if asked and {getattr(n, "id", None) for n in ast.walk(asked)} & {kind.__name__ for kind in kinds}:
                found.append(f"{path}:{node.lineno}")
    assert len(kinds) > 6
    assert found == []
