import pytest

from simstudy.user_code.loading import find_function

IMPORTS = "import dataclasses, pathlib, types\nimport numpy as np\nfrom scipy import stats\n"


def digest(folder, definitions, body="return used"):
    (folder / "mine.py").write_text(f"{IMPORTS}{definitions}\n\ndef fit(data):\n    {body}\n")
    return find_function("mine.py:fit", folder).digest


@pytest.mark.parametrize(
    ("template", "old", "new"),
    [
        ("used = {}", "np.exp", "np.log"),
        ("used = {}", "np.arange(3)", "np.arange(4)"),
        ("used = stats.t({})", 3, 30),
        ("used = types.SimpleNamespace(a={})", 1, 2),
        ("used = range({})", 1, 2),
        ("used = pathlib.Path('{}')", "a", "b"),
        ("used = lambda: {}", 1, 2),
        ("import {} as used", "math", "statistics"),
        ("class used:\n    share = {}", 1, 2),
        ("class used:\n    @staticmethod\n    def f():\n        return {}", 1, 2),
        ("class used:\n    @property\n    def f(self):\n        return {}", 1, 2),
        ("@dataclasses.dataclass(slots=True)\nclass C:\n    a: int\nused = C({})", 1, 2),
    ],
)
def test_a_change_to_what_the_function_uses_changes_the_digest(tmp_path, template, old, new):
    first, again, changed = (digest(tmp_path, template.format(each)) for each in (old, old, new))
    assert first == again != changed


def test_comments_docstrings_and_other_functions_do_not(tmp_path):
    edited = digest(tmp_path, "used = 1\nunused = 2", '"""Words."""\n    return (used)  # More.')
    assert edited == digest(tmp_path, "used = 1")
