import pytest
from IPython.core.interactiveshell import InteractiveShell
from support.studies import small

import simstudy
from simstudy.numerics.jit import kernel
from simstudy.worker.compiling import noticing_compiles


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


def test_compiling_is_said_only_when_it_happens(capsys):
    simstudy.run(small(), workers=1)
    simstudy.run(small(), workers=1, progress=True)
    assert "compiling" not in capsys.readouterr().err
    exec("def double(x): return 2 * x", namespace := {"__name__": "simstudy.errors"})
    double, notices = kernel(namespace["double"]), []  # With no file, it has no cache.
    with noticing_compiles(lambda: notices.append(True)):
        assert (double(1), double(2)) == (2, 4)
    assert notices == [True]
