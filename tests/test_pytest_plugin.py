import os
import subprocess
import sys

import pytest

STUDY = """\
replicates: 200
parameters: {n: 20}
data: {x: "normal(0, 1)", y: "x + normal(0, 1)"}
estimands: {x: 1}
estimators:
  OLS: {method: ols, formula: y ~ x}
expect:
  - {name: unbiased, bias: 0}
  - {bias: 0.5}
  - {name: unbiased, bias: {between: [-0.001, 0.001]}}
"""


def run_pytest(folder, *flags):
    command = [sys.executable, "-m", "pytest", "-p", "simstudy.pytest_plugin", "-v", *flags]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=False)
    return done.stdout.decode()


def test_each_expectation_is_a_test(tmp_path):
    (tmp_path / "slope.yaml").write_text(STUDY, encoding="utf-16")
    (tmp_path / "broken.yml").write_text(STUDY.replace("bias: 0.5", "bais: 0.5"))
    flags = ("--simstudy-inconclusive=skip", "--simstudy-workers=1")
    report = run_pytest(tmp_path, "--continue-on-collection-errors", *flags)
    assert "1 failed, 1 passed, 1 skipped, 1 error" in report
    assert "slope.yaml::bias equals 0.5 FAILED" in report
    assert "slope.yaml::unbiased (3) SKIPPED" in report
    for part in ("target 0.5; MCSE 0.0", "Replay: simstudy check", "broken.yml:9"):
        assert part in " ".join(report.split())
    assert "Traceback" not in report


@pytest.mark.parametrize("text", ["expect: {status: 200}\n", STUDY.partition("expect")[0]])
def test_other_runs_import_nothing_heavy(tmp_path, text):
    (tmp_path / "other.yaml").write_text(text)
    (tmp_path / "test_light.py").write_text(
        "import sys\n"
        "def test_light():\n"
        "    assert not {'numpy', 'pydantic', 'ruamel', 'simstudy.errors'} & set(sys.modules)\n"
    )
    assert "collected 1 item" in (report := run_pytest(tmp_path))
    assert "1 passed" in report
