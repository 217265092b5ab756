"""Tasks grow with the number of workers, so that one process can feed them all."""

import math
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st
from support.studies import small

from simstudy.api.scenarios import load_study
from simstudy.engine.dispatch import Dispatcher
from simstudy.engine.planner import Need, Pacing, Planner, fit_count
from simstudy.jobs.jobs import PieceOutcome, Task


class Crowd:
    """Workers and their calls in one. Each look at the replies finishes every task in flight."""

    is_parallel, is_local, lifetime = True, False, math.inf
    settings = SimpleNamespace(task_seconds=1, solo_seconds=0)

    def __init__(self, count):
        self.count, self.tasks, self.waves, self.asked = count, [], [], []
        self.ask_for, self.submit = self.asked.append, self.tasks.extend
        self.say_if_waiting = self.account_for = lambda *anything: None

    def threads(self):
        return self.count

    def replies(self, timeout):
        if timeout:
            self.waves.append([sum(map(fit_count, task.pieces)) * 0.01 for task in self.tasks])
        while timeout and self.tasks:
            outcomes = [
                PieceOutcome({}, fit_count(piece) * 0.01, {}) for piece in self.tasks[0].pieces
            ]
            yield self.tasks.pop(0), SimpleNamespace(answer=outcomes, versions={})

    def calls(self):
        return self

    def __len__(self):
        return len(self.tasks)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass


def waves(workers, seconds_each):
    job = load_study(small()).jobs[0]
    need = Need(0, job, job.fits[0], 0, 100 * workers * seconds_each)
    collector, crowd = SimpleNamespace(accept=lambda finished: 0), Crowd(workers)
    planner = Planner([(0, need)], task_seconds=1)
    Dispatcher(planner, lambda pieces: Task(None, 0.95, pieces), collector, crowd).run()
    assert crowd.asked[0] >= workers
    assert crowd.asked[-1] is None
    return crowd.waves


def test_a_thousand_workers_get_long_tasks_after_a_few_trials():
    found = waves(1000, 120)
    full = next(at for at, wave in enumerate(found) if len(wave) == 1000)
    assert sum(map(len, found[:full])) < 500
    assert sorted(found[full])[500] > 10
    assert max(map(len, found)) == 2000


def test_a_few_workers_get_tasks_of_a_second():
    assert 0.9 < max(map(max, waves(4, 100))) <= 1


@given(st.integers(1, 2000), st.floats(0, 0.04))
def test_the_driver_has_time_to_spare_however_slow_the_store(workers, storing):
    pacing = Pacing(1, math.inf)
    for _ in range(300):
        pacing.storing.note(storing, tasks=1)
    assert workers / pacing.usual(workers) * storing < 0.4
    assert Pacing(1, lifetime=60).usual(workers) <= 6
