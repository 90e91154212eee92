"""The package stays easy to find one's way in. import-linter checks the direction of imports."""

from collections import Counter

from tests.documentation import ROOT

MODULES = [path for path in (ROOT / "adaprox").rglob("*.py") if not path.name.startswith("__")]


def test_no_folder_holds_much_more_than_a_dozen_files():
    sizes = Counter(path.parent for path in MODULES)
    assert [folder for folder, size in sizes.items() if size > 13] == []
