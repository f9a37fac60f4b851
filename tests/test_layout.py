"""What the import linter cannot see of the layout: single names, and the size of a folder."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "tomoflow"
SOURCES = sorted(PACKAGE.rglob("*.py"))


def test_no_module_imports_a_private_name():
    private = [
        f"{path.relative_to(PACKAGE)}: {name.name}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
        for name in node.names
        if name.name.startswith("_") and not name.name.startswith("__")
    ]
    assert not private


def test_no_folder_holds_much_more_than_a_dozen_modules():
    for folder in {path.parent for path in SOURCES} - {PACKAGE}:
        modules = [*folder.glob("[a-z]*.py"), *folder.glob("*/__init__.py")]
        assert len(modules) <= 14, f"split {folder.relative_to(PACKAGE)}"
