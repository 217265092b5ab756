"""Give each cell as many replicates as its Monte Carlo standard errors need."""

from collections.abc import Collection
from typing import Any, NamedTuple

from simstudy.analysis.planning.rounds import DEFAULT_CAP, Rounds, Targets
from simstudy.api.results import Results
from simstudy.api.scenarios import load_study
from simstudy.api.selection import chosen_jobs, read_count
from simstudy.api.session import open_session, read_consent, read_resources
from simstudy.scenario.sources import ScenarioSource
from simstudy.store.location import Location


class Precision(NamedTuple):
    """``notes`` gives the replicates used, then each cell that the cap left short of a target."""

    results: Results
    met: bool
    notes: list[str]


def run_to_precision(
    scenario: ScenarioSource,
    targets: Targets,
    *,
    cap: Any = None,
    out: Location | None = None,
    where: str | None = None,
    recompute: str | Collection[str] = (),
    keep_results: str | Collection[str] = (),
    overwrite: bool = False,
    progress: bool | None = None,
    **resources: Any,
) -> Precision:
    """Run in rounds, until every estimator's MCSEs meet ``targets`` or a cell has ``cap``.

    The other arguments are those of `simstudy.run`.
    """
    chosen = read_resources(**resources)
    consent = read_consent(recompute, keep_results, overwrite, where)
    study = load_study(scenario)
    most = DEFAULT_CAP if cap is None else read_count(cap, "replicates")
    rounds = Rounds(chosen_jobs(study, where), targets, most, study.scenario.measures)
    with open_session(study.scenario, chosen, progress) as session:
        results = session.run(study, out, rounds.size, again=rounds.grow, consent=consent)
    return Precision(results, rounds.met, rounds.notes())
