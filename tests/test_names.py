"""Names that releases have offered stay importable, and each class name has one meaning."""

import ast
from collections import defaultdict
from importlib import import_module
from pathlib import Path

import pytest

import simstudy

# What the package and its manual offered in 0.1.0 and 0.2.0. Nothing may leave this list.
RELEASED = {
    "simstudy": """run open Results generate validate status export merge prune verify replay
        batched fit sensitivity table render paper plot report summarize reproduce check diff solve
        SimstudyError InputError StoreError RunError""",
    "simstudy.methods": "Columns Result",
    "simstudy.testing": "assert_expectations",
    "simstudy.pytest_plugin": "pytest_collect_file",
    "simstudy.cli.app": "main",
    "simstudy.estimators.design": "Design Model",
    "simstudy.estimators.estimates": "Estimates",
    "simstudy.estimators.method": """Options endogenous_terms identified method one_endogenous
        one_instrument""",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_can_be_imported(module):
    found = import_module(module)
    assert [name for name in RELEASED[module].split() if not hasattr(found, name)] == []


def test_no_class_name_is_defined_twice():
    root = Path(simstudy.__file__).parent
    homes = defaultdict(list)
    for file in root.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(file.relative_to(root)))
    assert "Design" in homes
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}
