"""A short tour, in which no library may warn. CI also takes it at the lowest versions."""

import subprocess
import sys

TOUR = """
import warnings
warnings.filterwarnings("error", module="simstudy")
import simstudy, xarray
from simstudy.cli.app import app

def command(line):
    assert not app(line.split(), standalone_mode=False)

command("new study")
command("run study.yaml --replicates 200 --workers 2")
command("run study.yaml --replicates 300 --workers 1")
command("verify study.zarr")
command("table study.zarr --format latex")
command("plot study.zarr --out plot.png")
command("report study.zarr --out report.html")
command("export study.zarr --out replicates.parquet")
command("generate study.yaml --out data.csv")
command("fit data.csv --formula Y~X")
results = simstudy.open("study.zarr")
means = results.replicates.estimate.mean("replicate").compute()
xarray.testing.assert_allclose(means.drop_attrs(), results.summary["mean"].transpose(*means.dims))
"""


def test_the_first_commands_work_and_nothing_warns(tmp_path):
    run = subprocess.run([sys.executable, "-c", TOUR], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    assert "Warning" not in run.stderr
