"""Projects as people lay them out, run by a worker that cannot see their files."""

import contextlib
import importlib
import shutil
import sys

import pytest
from support.own_code import by_label, messages, numbers, task_of, write
from support.studies import small

from simstudy.worker.isolation import SubprocessPool

CACHES = """
    import functools

    @functools.lru_cache
    def count(n):
        return 0 if n == 0 else 1 + count(n - 1)

    @functools.singledispatch
    def whole(value):
        return value

    whole.register(str, lambda text: whole(int(text)))

    class Model:
        @functools.cached_property
        def slope(self):
            return count(whole("7"))

    def fit(data):
        return Model().slope
"""
IN_TEXT = """
    import numpy as np
    import patsy

    def seven(x):
        return 0 * x + 7

    FORMULA = "0 + seven(X)"

    def fit(data):
        return patsy.dmatrix(FORMULA, data)[0, 0] * patsy.dmatrix("np.abs(X)", data)[0, 0]
"""
LOCKED = "import threading\nLOCK = threading.Lock()\ndef fit(data):\n    with LOCK: return 7"
SEVEN = "def seven():\n    return 7"
CALL = "\ndef fit(data):\n    return seven()"
LAZY = "def fit(data):\n    from beside import seven\n    return seven()"

LAYOUTS = {
    "caches.py:fit": {"caches.py": CACHES},
    "in_text.py:fit": {"in_text.py": IN_TEXT},
    "locked.py:fit": {"locked.py": LOCKED},
    "lazy.py:fit": {"lazy.py": LAZY, "beside.py": SEVEN},
    "bare.inner.est:fit": {
        "bare/inner/est.py": "from bare.tools import seven" + CALL,
        "bare/tools.py": SEVEN,
    },
    "whole/methods/est.py:fit": {
        "whole/__init__.py": "from .tools import seven",
        "whole/tools.py": SEVEN,
        "whole/methods/__init__.py": "",
        "whole/methods/est.py": "from .. import seven" + CALL,
    },
    "loose/est.py:fit": {
        "loose/est.py": "from .tools import seven" + CALL,
        "loose/tools.py": SEVEN,
    },
    "my-packages/est-2.py:fit": {
        "my-packages/est-2.py": "from helpers import seven" + CALL,
        "my-packages/helpers.py": SEVEN,
    },
    "other é/mine.py:fit": {
        "other é/mine.py": "import helpers\ndef fit(data):\n    return helpers.SIX + 1",
        "other é/helpers.py": "SIX = 6",
    },
    "scripts/random.py:fit": {
        "scripts/random.py": """
            import pathlib, random, sys
            sys.path.insert(0, str(pathlib.Path(__file__).parent.parent / "lib"))

            def fit(data):
                import far
                return random.choice([far.seven()])
        """,
        "lib/far.py": SEVEN,
    },
    "reads.py:fit": {
        "reads.py": """
            import pathlib
            THREE = float((pathlib.Path(__file__).parent / "tables" / "three.txt").read_text())

            def fit(data):
                with open("four.txt") as file:
                    return THREE + float(file.read())
        """,
        "tables/three.txt": "3",
        "four.txt": "4",
    },
    "by_name.py:fit": {
        "by_name.py": """
            import importlib

            def fit(data, kind="a"):
                return importlib.import_module(f"kinds.{kind}").seven()
        """,
        "kinds/a.py": SEVEN,
    },
    "classes.py:Estimator.fit": {
        "classes.py": """
            from __future__ import annotations
            import dataclasses, pickle

            @dataclasses.dataclass
            class Estimator:
                value: float = 7

                @classmethod
                def fit(cls, data):
                    return pickle.loads(pickle.dumps(cls())).value
        """
    },
    "environment.py:fit": {
        "environment.py": """
            import os
            VALUE = float(os.environ.get("ONLY_ON_THE_DRIVER", 0))

            def fit(data):
                return VALUE
        """
    },
}
OBJECTS = ("caches", "in_text", "locked", "lazy", "reads")
NOTEBOOK = {"notebook with caches": CACHES, "notebook with a formula": IN_TEXT}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    for files in LAYOUTS.values():
        write(folder, files)
    write(folder, {"broken.py": "def fit(data):\n    return data.absent_column"})
    write(folder, {f"cell{at}.py": text for at, text in enumerate(NOTEBOOK.values())})
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        patch.setenv("ONLY_ON_THE_DRIVER", "7")
        estimators = {name: name for name in (*LAYOUTS, "broken.py:fit")}
        estimators |= {name: importlib.import_module(name).fit for name in OBJECTS}
        for at, label in enumerate(NOTEBOOK):
            exec((folder / f"cell{at}.py").read_text(), cell := {"__name__": "__main__"})
            estimators[label] = cell["fit"]
        task = task_of(small(estimators=estimators))
    for name in OBJECTS:
        del sys.modules[name]
    shutil.rmtree(folder)
    with contextlib.closing(SubprocessPool()) as pool:
        return pool.run(task)


def test_each_layout_runs(results):
    for label in (*LAYOUTS, *OBJECTS, *NOTEBOOK):
        assert numbers(by_label(results)[label], "X") == {"estimate": 7}, label


def test_a_traceback_shows_the_users_lines(results):
    assert messages(by_label(results)["broken.py:fit"])[0].endswith("(broken.py:2)")
    assert "return data.absent_column" in results[0].tracebacks["broken.py:fit"]
