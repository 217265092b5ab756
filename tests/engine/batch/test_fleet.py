"""Which jobs are submitted, replaced and given up, against a batch system that is a dictionary."""

import pytest

import simstudy
from simstudy.engine.workers.batch_queue import Fleet, RefusedError


class Site:
    """A job's number is its name. ``workers`` says of each connected job whether it is busy."""

    kind, logs = "slurm", "logs"

    def __init__(self, least=0, most=10):
        self.listed, self.workers, self.marked, self.submitted = {}, {}, set(), []
        self.room, self.answers, self.listings, self.now = 1000, True, 0, 0
        self.fleet = Fleet(self, lambda: self.workers, 16, range(least, most + 1))

    def submit(self, name):
        if len(self.listed) >= self.room:
            raise RefusedError("too many jobs")
        self.listed[name] = "PENDING/Priority"
        self.submitted.append(name)
        return name

    def cancel(self, numbers):
        for number in numbers:
            self.end(number, marked=False)

    def listing(self):
        self.listings += 1
        return dict(self.listed) if self.answers else None

    def has_ended(self, name):
        return name in self.marked

    def log(self, number):
        return f"the log of {number}"

    def end(self, name, marked=True):
        self.listed.pop(name, None)
        self.workers.pop(name, None)
        self.marked |= {name} if marked else set()

    def wait(self, seconds=1):
        for _ in range(seconds):
            self.now += 1
            self.fleet.tend(self.now)

    def start(self, threads=10_000):
        self.fleet.ask_for(threads)
        self.wait()
        self.workers = dict.fromkeys(self.listed, True)
        self.wait()
        return self


@pytest.mark.parametrize(("threads", "least", "jobs"), [(10**6, 0, 10), (33, 0, 3), (1, 4, 4)])
def test_it_takes_all_the_jobs_that_the_work_can_use(threads, least, jobs):
    site = Site(least).start(threads)
    site.wait(1000)
    assert len(site.submitted) == len(site.listed) == jobs
    assert site.listings == 0


@pytest.mark.parametrize(
    ("marked", "answers", "seconds"), [(True, True, 1), (False, True, 31), (False, False, 92)]
)
def test_jobs_are_replaced_however_their_end_shows(marked, answers, seconds):
    site = Site().start()
    site.answers = answers
    for _ in range(5):
        site.fleet.note_progress()
        for name in list(site.listed):
            site.end(name, marked)
        site.wait(seconds)
        assert len(site.listed) == 10
        site.start()
    assert len(site.submitted) == 60


def test_a_long_queue_is_waited_for_explained_and_seldom_asked():
    site = Site()
    site.fleet.ask_for(32)
    site.wait(3600)
    assert str(site.fleet) == "jobs: 2 PENDING/Priority"
    assert site.listings < 130
    site.end("job1", marked=False)
    site.wait(35)
    assert list(site.listed) == ["job2", "job3"]


def test_a_job_whose_workers_restart_is_kept():
    site = Site().start(16)
    site.workers = {}
    site.wait(60)
    assert list(site.listed) == ["job1"]


def test_idle_jobs_are_given_back_but_not_between_rounds():
    site = Site().start()
    site.workers = dict.fromkeys(site.workers, False)
    site.fleet.ask_for(None)
    site.wait(1000)
    assert len(site.listed) == 10
    site.workers["job7"] = True
    site.fleet.ask_for(1)
    site.wait(125)
    assert list(site.listed) == ["job7"]


def test_a_limit_on_the_number_of_jobs_is_lived_with():
    site = Site()
    site.room = 4
    site.start().wait(5000)
    assert len(site.listed) == 4


def test_a_first_job_that_is_refused_stops_the_run():
    site = Site()
    site.room = 0
    with pytest.raises(simstudy.RunError, match="slurm refused a job: too many jobs"):
        site.start()


def end_every_job(site, connect):
    for _ in range(100):
        site.start(16) if connect else site.wait()
        for name in list(site.listed):
            site.end(name)


@pytest.mark.parametrize(
    ("connect", "cause"), [(False, "before their workers connect"), (True, "before any task")]
)
def test_jobs_that_get_nowhere_stop_the_run_with_a_log(connect, cause):
    site = Site(most=1)
    site.fleet.ask_for(16)
    with pytest.raises(simstudy.RunError, match=f"(?s){cause}.*the log of job3"):
        end_every_job(site, connect)


def test_a_bad_node_does_not_stop_the_jobs_that_work():
    site = Site().start(16)
    site.fleet.ask_for(32)
    for _ in range(3000):
        site.wait()
        for name in set(site.listed) - {"job1"}:
            site.end(name)
    assert 10 < len(site.submitted) < 25
