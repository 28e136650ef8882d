"""Limits on the structure of the code, which keep it readable as it grows."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MOST_REACHES, MOST_FILES = 20, 20
FOLDERS = ("torchrel", "tests", "benchmarks", "docs")


def nodes():
    for path in sorted((ROOT / "torchrel").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(ROOT), node


def is_reach(node):
    """Whether `node` names a private member of another object than the method's own."""
    if not isinstance(node, ast.Attribute) or node.attr.endswith("__"):
        return False
    return node.attr.startswith("_") and ast.unparse(node.value) not in ("self", "cls", "super()")


def test_a_reach_is_a_private_member_of_another_object():
    tree = ast.parse("self._own, cls._own, a.public, a.__class__, a._theirs, self.part._theirs")
    found = {ast.unparse(node) for node in ast.walk(tree) if is_reach(node)}
    assert found == {"a._theirs", "self.part._theirs"}


def test_few_places_reach_into_the_private_members_of_another_object():
    reaches = [f"{path}:{node.lineno}" for path, node in nodes() if is_reach(node)]
    assert 0 < len(reaches) <= MOST_REACHES, reaches


def test_no_two_classes_have_one_name():
    names = Counter(node.name for _, node in nodes() if isinstance(node, ast.ClassDef))
    assert names["Result"] == 1
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_has_too_many_files():
    paths = [path for top in FOLDERS for path in (ROOT / top).rglob("*")]
    sizes = Counter(
        p.parent for p in paths if p.is_file() and not {"__pycache__", ".claims"} & {*p.parts}
    )
    assert sizes[ROOT / "torchrel"] > 0
    assert {folder: size for folder, size in sizes.items() if size > MOST_FILES} == {}
