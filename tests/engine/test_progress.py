import pytest
from IPython.core.interactiveshell import InteractiveShell
from support.processes import save
from support.studies import small

import simstudy

# A function with no file has no cache.
COMPILES = """
from simstudy.numerics.jit import kernel

def fit(data):
    exec("def double(x): return 2 * x", namespace := {"__name__": "simstudy"})
    return kernel(namespace["double"])(data.Y.mean())
"""


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_notebook_gets_one_output_that_is_redrawn(monkeypatch, capsys, tmp_path):
    sent = []
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    shell = InteractiveShell.instance()
    try:
        shell.kernel = object()
        shell.display_pub.publish = lambda data, **options: sent.append((data, options))
        simstudy.run(small(), workers=1)
    finally:
        InteractiveShell.clear_instance()
    assert len({options["transient"]["display_id"] for _, options in sent}) == 1
    assert [bool(options.get("update")) for _, options in sent] == [False] + [True] * len(sent[1:])
    assert '<progress value="320" max="320">' in sent[-1][0]["text/html"]
    assert sent[-1][0]["text/plain"].endswith("320 of 320 fits")
    assert capsys.readouterr() == ("", "")


def test_compiling_is_said_only_when_it_happens(capsys, tmp_path):
    simstudy.run(small(), workers=1)
    simstudy.run(small(), workers=1, progress=True)
    assert "compiling" not in capsys.readouterr().err
    (tmp_path / "mine.py").write_text(COMPILES)
    study = save(tmp_path, small(replicates=1, estimators={"own": "mine.py:fit"}))
    simstudy.run(study, workers=1, progress=True)
    assert capsys.readouterr().err.count("fits; compiling, which only the first use") == 1
