"""Rebuild the reports: python results/rebuild.py [NAME ...] [--workers N] [--stores FOLDER]."""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import figures

import simstudy
from simstudy.analysis.comparison.verdicts import Comparison
from simstudy.api.results import Results
from simstudy.api.scenarios import load
from simstudy.api.table import render
from simstudy.errors import SimstudyError
from simstudy.present.findings import comparison_report, document, verdict_grid
from simstudy.present.writing.formats import WIDTH
from simstudy.scenario.sources import bundled_scenarios, from_file

FOLDER = Path(__file__).parent

# Studies with no printed table: the measures that each report shows, and its figures.
_USUAL = ["bias", "median_bias", "sd", "mean_se", "coverage"]
UNPRINTED: dict[str, tuple[list[str], Callable[[Results], str] | None]] = {
    "stein": (["bias", "median_abs_error", "rmse", "ols_weight_mean"], figures.stein),
    "therapy-trial": (_USUAL, figures.therapy_trial),
    "two-stage-logistic": (_USUAL, None),
    "double-robust-instruments": (_USUAL, None),
    "double-robust-weighted": (_USUAL, None),
    "measurement-error-modified": (_USUAL, None),
    "measurement-error-tradeoff": ([], figures.trade_off),
    "censored-defaults": (["bias", "sd", "ci_length", "coverage"], None),
    "missing-data": (["bias", "sd", "mean_se", "coverage"], None),
}
# The mixture's scenarios are kept short. Its reports also judge every cell at what an hour of two
# cores allows, and these cells at the thesis's own count.
_HOUR_REPLICATES, _THESIS_REPLICATES = 500, 2000
FURTHER = {
    "censored-dpm": 'error_distribution == "normal" and n >= 300 and beta1 == 0'
    ' or error_distribution == "normal_mixture_1" and n == 500 and beta1 == -1',
    "censored-interval": 'error_distribution == "normal_mixture_1" and n == 300 and beta1 == -0.5',
}


def rebuild(name: str, folder: Path, workers: int | None) -> bool:
    """Write NAME.md, running only what the store in ``folder`` lacks."""
    spec = load(name).spec
    verdicts: list[tuple[bool, str]] = []
    sections = (_printed if spec.published else _unprinted)(name, folder, workers, verdicts)
    parts = [f"# {name}", f"{spec.description}.", spec.aims, *sections]
    text = "\n\n".join(part.strip() for part in parts if part)
    (FOLDER / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    print(f"{name}: {' '.join(headline for _, headline in verdicts) or 'done'}", flush=True)
    return all(passed for passed, _ in verdicts)


def _printed(
    name: str, folder: Path, workers: int | None, verdicts: list[tuple[bool, str]]
) -> Iterator[str]:
    # This comes first, so that the folder is left with the verdicts of the scenario itself.
    further = list(_further(name, folder, workers, verdicts)) if name in FURTHER else []
    comparison = simstudy.reproduce(name, out=folder, workers=workers)
    verdicts.insert(0, (comparison.passed, comparison.headline))
    figure = simstudy.plot(folder / "store.zarr", kind="published")
    figure.savefig(FOLDER / f"{name}.png", dpi=110, metadata={"Software": None})
    yield f"```sh\nsimstudy reproduce {name} --out results/{name}\n```"
    yield comparison_report(comparison, "markdown")
    yield f"![Each printed figure against the reproduced one]({name}.png)"
    yield from further


def _further(
    name: str, folder: Path, workers: int | None, verdicts: list[tuple[bool, str]]
) -> Iterator[str]:
    def judged(replicates: int, where: str | None = None) -> Comparison:
        scenario = load(name).to_mapping()
        scenario["replicates"] = max(scenario["replicates"], replicates)
        scenario["estimators"]["dpm_iv"]["replicates"] = replicates
        del scenario["published"]["not_comparable"]
        comparison = simstudy.reproduce(scenario, out=folder, where=where, workers=workers)
        verdicts.append((comparison.passed, f"At {replicates:,}: {comparison.headline}"))
        return replace(comparison, name=name)

    yield f"## The mixture at {_HOUR_REPLICATES:,} replicates"
    yield comparison_report(judged(_HOUR_REPLICATES), "markdown")
    yield f"## At the thesis's {_THESIS_REPLICATES:,} replicates"
    yield f"The cells are those in which a figure differed with fewer: `{FURTHER[name]}`."
    yield comparison_report(judged(_THESIS_REPLICATES, FURTHER[name]), "markdown", every=True)


def _unprinted(
    name: str, folder: Path, workers: int | None, verdicts: list[tuple[bool, str]]
) -> Iterator[str]:
    scenario, store = load(name), folder / "store.zarr"
    folder.mkdir(parents=True, exist_ok=True)
    results = simstudy.run(name, out=store, workers=workers)
    measures, draw = UNPRINTED[name]
    yield f"```sh\nsimstudy run {name}\n```"
    if scenario.spec.expect:
        check = simstudy.check(name, replicates=scenario.replicates, out=store, workers=workers)
        verdicts.append((check.passed, f"Its claims {check.verdict}."))
        yield "## Claims"
        yield document([verdict_grid(check)], "markdown", WIDTH)
    if draw:
        yield draw(results)
    if measures:
        yield "## Every cell"
        yield render(results, "markdown", measures=measures)


def main() -> int:
    studies = [n for n in bundled_scenarios() if n in UNPRINTED or from_file(n)[0].spec.published]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(studies)}")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--stores", type=Path, default=FOLDER, help="where each study is kept")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(studies):
        parser.error(f"no study is called {', '.join(unknown)}; choose from {', '.join(studies)}")
    try:
        passed = [
            rebuild(name, arguments.stores / name, arguments.workers)
            for name in arguments.names or studies
        ]
    except SimstudyError as error:
        parser.exit(2, f"{error}\n")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
