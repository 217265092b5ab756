"""What a store still has to do, once the scenario has changed."""

from simstudy.jobs.study import Study
from simstudy.store import cube
from simstudy.store.location import Files
from simstudy.store.manifest import Manifest, cell_key
from simstudy.store.reader import gaps


def mark_former_rows(manifest: Manifest, study: Study, files: Files, *, was_part: bool) -> None:
    """Mark what the scenario no longer has, and withdraw requests that it no longer makes.

    Replicates that were run and then lost stay requested, and are owed by the next run.
    """
    scenario, usual = study.scenario, study.scenario.replicates
    jobs = {cell_key(job.levels): job for job in study.jobs}
    was_complete = cube.says_complete(files)
    for position, cell in enumerate(manifest.cells):
        job = jobs.get(cell_key(cell.levels))
        wanted = {
            fit.label: scenario.estimators[fit.label].replicates_of(usual)
            for fit in (job.fits if job else ())
        }
        owed, cell.owed = dict(cell.requested) if was_complete else cell.owed, {}
        for label, count in cell.requested.items():
            least = count if was_part and label in wanted else wanted.get(label, 0)
            if count <= least and (was_complete or label not in owed):
                continue
            record = manifest.estimator(label)
            lacking = (
                gaps(files, record, position, range(count)) if record.array else [range(count)]
            )
            if lacking and least and record.array and owed.get(label, 0) > lacking[0].start:
                cell.owed[label] = owed[label]
            reach = lacking[-1].start if lacking and lacking[-1].stop == count else count
            cell.requested[label] = min(count, max(reach, least, cell.owed.get(label, 0)))
        cell.requested = {label: count for label, count in cell.requested.items() if count}
        cell.former, cell.share = job is None, {}
        cell.former_estimators = [label for label in cell.requested if label not in wanted]
    with_results = {label for cell in manifest.cells for label in cell.requested}
    for record in manifest.estimators:
        record.former = record.label not in study.estimators
    manifest.estimators = [
        r for r in manifest.estimators if not r.former or r.label in with_results
    ]
    manifest.former_terms = [term for term in manifest.terms if term not in scenario.estimands]
    for cell in manifest.cells:  # Further replicates will lack such a term's truth.
        cell.truth_keys |= {term: "" for term in manifest.former_terms if term in cell.truth_keys}
