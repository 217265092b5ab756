"""Which edits change a function's digest, and which do not."""

import ast
import dataclasses
import importlib
import runpy
import sys
import warnings

import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.own_code import fitted, write
from support.studies import small

import simstudy
from simstudy.api.scenarios import load_study
from simstudy.engine.description import code_changes
from simstudy.errors import InputError
from simstudy.user_code.function import digest_of
from simstudy.user_code.loading import find_function
from simstudy.user_code.python.survey import canonical

IMPORTS = "import dataclasses, os, pathlib, types\nimport numpy as np, pandas as pd\n"


def code(folder, definitions, body="return used", *, as_object=False, files=None):
    write(folder, {"mine.py": f"{IMPORTS}{definitions}\n\ndef fit(data):\n    {body}\n"})
    write(folder, files or {})
    function = find_function("mine.py:fit", folder)
    if as_object:
        with function.ready() as loaded:
            return find_function(loaded, folder).code
    return function.code


@pytest.mark.parametrize("as_object", [False, True])
@pytest.mark.parametrize(
    ("template", "old", "new"),
    [
        ("used = {}", "np.exp", "np.log"),
        ("used = {}", "np.arange(3)", "np.arange(4)"),
        ("from scipy import stats\nused = stats.t({})", 3, 30),
        ("used = types.SimpleNamespace(a={})", 1, 2),
        ("used = range({})", 1, 2),
        ("used = pathlib.Path('{}')", "a", "b"),
        ("used = lambda: {}", 1, 2),
        ("used = [lambda: 1, lambda: 2][{}]", 0, 1),
        ("used = pd.Series([1, 2], index=list('{}'))", "ab", "ba"),
        ("used = pd.DataFrame([[1, 2]], columns=list('{}'))", "ab", "ba"),
        ("used = dict()\nused['a'] = {}", 1, 2),
        ("used = []\n@used.append\ndef unnamed():\n    return {}", 1, 2),
        ("import {} as used", "math", "statistics"),
        ("def hidden():\n    return {}\ndef used(name):\n    return globals()[name]()", 1, 2),
        ("def in_text(x):\n    return {}\ndef used():\n    return 'Y ~ in_text(X)'", 1, 2),
        ("class used:\n    share = {}", 1, 2),
        ("class used:\n    @staticmethod\n    def f():\n        return {}", 1, 2),
        ("class used:\n    @property\n    def f(self):\n        return {}", 1, 2),
        ("@dataclasses.dataclass(slots=True)\nclass C:\n    a: int\nused = C({})", 1, 2),
    ],
)
def test_a_change_to_what_the_function_uses_counts(tmp_path, template, old, new, as_object):
    first, again, changed = (
        code(tmp_path, template.format(each), as_object=as_object) for each in (old, old, new)
    )
    assert first == again != changed


@pytest.mark.parametrize("as_object", [False, True])
@pytest.mark.parametrize(
    ("definitions", "body", "file"),
    [
        ("import helpers", "return getattr(helpers, data.attrs['name'])()", "helpers.py"),
        ("", "from helpers import slope; return slope()", "helpers.py"),
        ("import importlib", "return importlib.import_module(f'help{data}').slope()", "helpers.py"),
        ("", "return pd.read_csv(pathlib.Path(__file__).parent / 'w.csv')", "w.csv"),
        ("", "return np.loadtxt(os.path.dirname(__file__) + '/w.csv')", "w.csv"),
        ("", "return open(f'w{len(data)}.csv').read()", "w30.csv"),
        ("FOLDER = pathlib.Path('tables')", "return (FOLDER / data).read_text()", "tables/w.csv"),
        ("W = open(__file__[:-7] + chr(119) + chr(46) + 'txt').read()", "return W", "w.txt"),
    ],
)
def test_a_change_to_another_file_counts(tmp_path, definitions, body, file, as_object):
    first, again, changed = (
        code(tmp_path, definitions, body, as_object=as_object, files={file: f"slope = lambda: {n}"})
        for n in (1, 1, 2)
    )
    assert first == again != changed


def test_comments_other_functions_logs_and_the_folder_do_not_count(tmp_path):
    body = "open('log.txt', 'a').write('called'); return used"
    others = "import json\nused = 1\nunused = 2\ndef data(): 0\nif __name__ == '__main__': 1/0"
    commented = f'"""Words."""\n    {body}  # More.'
    edited = code(tmp_path / "a", others, commented, files={"log.txt": "called"})
    assert edited == code(tmp_path / "b", "used = 1", body)


def test_a_value_from_the_environment_counts(tmp_path, monkeypatch):
    found = []
    for share in "0.1", "0.2":
        monkeypatch.setenv("SHARE", share)
        found.append(code(tmp_path, "used = float(os.environ['SHARE'])"))
    assert code_changes(*found) == ["the value of used has changed"]


def test_a_librarys_version_counts(tmp_path, monkeypatch):
    library = tmp_path / "site-packages"
    library.mkdir()
    write(tmp_path, {"mine.py": "def fit(data):\n    import shrinker"})
    monkeypatch.syspath_prepend(library)
    found = []
    for version in "1.0", "1.1":
        metadata = f"Name: shrinker\nVersion: {version}\n"
        write(library, {"shrinker.py": "", "shrinker-1.dist-info/METADATA": metadata})
        importlib.invalidate_caches()
        found.append(find_function("mine.py:fit", tmp_path))
    old, new = found
    assert code_changes(old.code, new.code) == ["the version of shrinker was 1.0, now 1.1"]
    assert old.code["the version of pandas"] == pandas.__version__
    on_a_worker = dataclasses.replace(old, key="not loaded yet")
    with pytest.raises(simstudy.RunError, match=r"its shrinker is 1\.1"), on_a_worker.ready():
        pass


def test_a_function_is_known_by_what_it_runs_if_its_file_was_edited_since(tmp_path):
    write(tmp_path, {"mine.py": "def fit(data):\n    return data + 1\n"})
    with find_function("mine.py:fit", tmp_path).ready() as old:
        write(tmp_path, {"mine.py": "def fit(data):\n    return data -  1\n"})
        stale = find_function(old, tmp_path).digest
    with find_function("mine.py:fit", tmp_path).ready() as new:
        assert find_function(new, tmp_path).digest != stale


def test_the_digest_of_code_is_the_same_in_every_python():
    """The value is that which Python 3.11, 3.12 and 3.13 each gave."""
    source = '''
class A(B, x=1):
    """Words."""
    def f(self, a, /, *b, c: int = 2, **d):
        for i, j in zip(a, b):
            yield f"{a['k']!r:>{c}} é {{}} {i:.2f}" "more", u"x", b"y", 1e-3, 2j, ..., None
        match c:
            case [1, *rest] | {"a": rest}:
                return lambda: [(y := k) for k in rest if not k][::2]
'''
    assert digest_of(canonical(ast.parse(source))) == "2725a93a5a204f45"


@settings(max_examples=15)
@given(st.lists(st.booleans(), min_size=10, max_size=10), st.integers(0, 4))
def test_an_edit_counts_exactly_if_the_function_can_reach_it(tmp_path, edges, edited):
    pairs = [(a, b) for a in range(5) for b in range(a + 1, 5)]
    calls = [pair for pair, is_made in zip(pairs, edges, strict=True) if is_made]

    def version(step):
        lines = [
            f"def f{a}():\n    return {step * (a == edited)}"
            + "".join(f" + f{b}()" for caller, b in calls if caller == a)
            for a in range(5)
        ]
        write(tmp_path, {"graph.py": "\n".join(lines)})
        function = find_function("graph.py:f0", tmp_path)
        with function.ready() as call:
            return function.digest, call()

    (before, was), (after, now) = version(0), version(1)
    assert (before != after) == (was != now)


@pytest.mark.parametrize(
    ("mine", "helpers", "warns"),
    [
        ("from noise import draw", "RNG = default_rng(1)\ndraw = lambda: RNG.normal()", True),
        ("import noise\ndraw = lambda: noise.RNG.normal()", "RNG = default_rng(1)", True),
        ("def draw():\n    import noise\n    noise.RNG.normal()", "RNG = default_rng(1)", True),
        ("from noise import draw", "@functools.cache\ndef draw(): return default_rng(1)", True),
        ("from noise import draw", "def draw(rng=default_rng(1)):\n    rng.normal()", True),
        ("from noise import draw", "g = default_rng(1)\nB = g.normal()\ndraw = lambda: B", False),
        ("from noise import draw", "from scipy import stats\ndraw = stats.t(3).rvs", False),
    ],
)
def test_a_generator_kept_in_a_helper_is_warned_of(tmp_path, monkeypatch, mine, helpers, warns):
    monkeypatch.chdir(tmp_path)
    helpers = f"import functools\nfrom numpy.random import default_rng\n{helpers}"
    write(tmp_path, {"mine.py": f"{mine}\ndef fit(data):\n    draw()", "noise.py": helpers})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load_study(small(estimators={"own": "mine.py:fit"}))
    assert any("generator of its own" in str(each.message) for each in caught) == warns


def test_a_file_that_is_read_but_not_named_is_reported(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = """
        from pathlib import Path

        def fit(data):
            return float(Path("vsc.w"[::-1]).read_text() + Path("v.csv").read_text())
    """
    write(tmp_path, {"mine.py": source, "w.csv": "1", "v.csv": "2"})
    fitted(small(estimators={"own": "mine.py:fit"}))
    (line,) = capsys.readouterr().err.splitlines()
    assert f"mine.py:fit reads {tmp_path / 'w.csv'}, which its code does not name" in line


def test_a_module_that_the_session_has_changed_is_read_afresh_and_left_alone(tmp_path, monkeypatch):
    write(tmp_path, {"settings_of_mine.py": "SHARE = 1\ndef fit(data):\n    return SHARE"})
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("settings_of_mine")
    module.SHARE = 2
    with pytest.warns(UserWarning, match="SHARE has another value in this session"):
        function = find_function("settings_of_mine:fit", tmp_path)
    with find_function(module.fit, tmp_path).ready() as passed, function.ready() as named:
        assert (named(None), passed(None)) == (1, 2)
    assert sys.modules.pop("settings_of_mine") is module


def test_a_class_is_known_without_the_function_that_python_makes_of_its_annotations(tmp_path):
    def digest(**members):
        kind = type("Settings", (), {"share": 0.5, **members})
        return find_function(lambda d: kind.share, tmp_path).digest

    assert digest(__annotate_func__=lambda format: {"share": float}) == digest()


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
def test_annotations_may_name_what_is_not_imported(tmp_path):
    code = "def fit(data: absent.Frame) -> absent.Number:\n    return 2"
    write(tmp_path, {"mine.py": code})
    for reference in "mine.py:fit", runpy.run_path(str(tmp_path / "mine.py"))["fit"]:
        with dataclasses.replace(
            find_function(reference, tmp_path), key=repr(reference)
        ).ready() as fit:
            assert fit(None) == 2


def test_a_file_that_python_cannot_load_is_refused_with_the_reason(tmp_path):
    for name, encoding, reason in ("a.PY", "utf-8", "end in .py"), ("b.py", "utf-16", "as UTF-8"):
        (tmp_path / name).write_text("def fit(data): return 1", encoding=encoding)
        with pytest.raises(InputError, match=reason):
            find_function(f"{name}:fit", tmp_path)
