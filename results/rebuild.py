"""Rebuild the short reproduction reports: python results/rebuild.py [NAME ...] [--workers N]."""

import argparse
import sys
from pathlib import Path

import simstudy
from simstudy.api.scenarios import load
from simstudy.errors import SimstudyError
from simstudy.present.comparison import comparison_report
from simstudy.scenario.sources import bundled_scenarios

FOLDER = Path(__file__).parent


def rebuild(name: str, workers: int | None) -> bool:
    """Write NAME.md and NAME.png, running only what NAME/store.zarr lacks."""
    comparison = simstudy.reproduce(name, out=FOLDER / name, workers=workers)
    simstudy.plot(FOLDER / name / "store.zarr", kind="published", out=FOLDER / f"{name}.png")
    (FOLDER / f"{name}.md").write_text(
        f"# {name}\n\n```sh\nsimstudy reproduce {name} --out results/{name}\n```\n\n"
        f"{comparison_report(comparison, 'markdown')}\n"
        f"![Each printed figure against the reproduced one]({name}.png)\n",
        encoding="utf-8",
    )
    print(f"{name}: {comparison.headline}")
    return comparison.passed


def main() -> int:
    studies = [name for name in bundled_scenarios() if load(name).spec.published]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(studies)}")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(studies):
        parser.error(f"no study is called {', '.join(unknown)}; choose from {', '.join(studies)}")
    try:
        passed = [rebuild(name, arguments.workers) for name in arguments.names or studies]
    except SimstudyError as error:
        parser.exit(2, f"{error}\n")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
