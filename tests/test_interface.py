"""The public names as editors see them, and what the quick commands import."""

import ast
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import simstudy
from simstudy.cli.app import COMMANDS

ROOT = Path(__file__).parents[1]


def test_editors_and_the_interpreter_see_the_same_names():
    tree = ast.parse(Path(simstudy.__file__).read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If))
    static = {alias.asname: line.module for line in block.body for alias in line.names}
    assert static == {name: f"simstudy.{home}" for name, home in simstudy._HOMES.items()}


def test_every_command_is_also_a_function():
    assert set(COMMANDS) - set(simstudy.__all__) == {"new", "list"}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A Python whose only package is the wheel, and a folder outside the checkout to work in."""
    builder = pytest.importorskip("hatchling.builders.wheel")
    folder = tmp_path_factory.mktemp("installed")
    (wheel,) = builder.WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
    zipfile.ZipFile(wheel).extractall(next(folder.glob("venv/lib/*/site-packages")))
    uses = "".join(f"simstudy.{name}\n" for name in simstudy.__all__)
    mistakes = "simstudy.run('starter', workers='two')\nsimstudy.runn\n"
    (folder / "mine.py").write_text(f"import simstudy\n{mistakes}{uses}")
    return folder


def checked(folder, *command):
    environment = {
        "PATH": str(Path(shutil.which("node") or sys.executable).parent),
        "HOME": str(folder),
    }
    arguments = [sys.executable, "-m", *command, "mine.py"]
    return subprocess.run(
        arguments, cwd=folder, env=environment, capture_output=True, text=True
    ).stdout


@pytest.mark.thorough
def test_mypy_sees_the_names_of_the_wheel(installed):
    pytest.importorskip("mypy")
    output = checked(installed, "mypy", "--python-executable", "venv/bin/python")
    assert [line.split(":")[1] for line in output.splitlines() if ": error:" in line] == ["2", "3"]


@pytest.mark.thorough
def test_pyright_sees_the_names_of_the_wheel(installed):
    pytest.importorskip("basedpyright")  # pyright, packaged with the Node.js that it needs.
    (installed / "pyrightconfig.json").write_text('{"typeCheckingMode": "standard"}')
    output = checked(installed, "basedpyright", "--outputjson", "--pythonpath", "venv/bin/python")
    errors = [
        each for each in json.loads(output)["generalDiagnostics"] if each["severity"] == "error"
    ]
    assert [each["range"]["start"]["line"] + 1 for each in errors] == [2, 3]


@pytest.mark.thorough
def test_jedi_sees_the_names_of_the_wheel(installed):
    jedi = pytest.importorskip("jedi")
    packages = str(next(installed.glob("venv/lib/*/site-packages")))
    project = jedi.Project(installed, sys_path=[packages], smart_sys_path=False)
    offered = jedi.Script("import simstudy\nsimstudy.", project=project).complete()
    assert {each.name for each in offered} >= set(simstudy.__all__)
    (signature,) = jedi.Script("import simstudy\nsimstudy.run(", project=project).get_signatures()
    assert "overwrite" in [parameter.name for parameter in signature.params]
    assert str(signature.module_path).startswith(packages)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("--help", "numpy pydantic"),
        ("validate starter", "dask distributed xarray pandas zarr matplotlib"),
        ("status starter.zarr", "dask distributed xarray pandas zarr matplotlib numba scipy"),
        ("table starter.zarr", "dask distributed zarr matplotlib numba scipy"),
    ],
)
def test_quick_commands_import_only_what_they_use(tmp_path, command, unused):
    simstudy.run("starter", tmp_path / "starter.zarr", replicates=5, workers=1)
    arguments = [sys.executable, "-X", "importtime", "-m", "simstudy", *command.split()]
    log = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert imported & set(unused.split()) == set()
