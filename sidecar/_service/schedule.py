"""Runs the service's recurring jobs on APScheduler."""

import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from apscheduler.executors.base import BaseExecutor, run_job
from apscheduler.job import Job
from apscheduler.jobstores.base import JobLookupError
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from sidecar._runtime.threads import run_in_background


class _DaemonThreads(BaseExecutor):
    """Runs each job on a daemon thread.

    The threads of APScheduler's pool would keep the process alive while a server hangs.
    """

    def _do_submit_job(self, job: Job, run_times: list[datetime]) -> None:
        def run() -> None:
            events: Any = run_job(job, "default", run_times, "apscheduler.executors")
            self._run_job_success(job.id, events)

        run_in_background(run)


class _Every(BaseTrigger):
    """An interval counted from now. APScheduler's own lists every missed run: millions after a clock jump."""

    def __init__(self, seconds: float) -> None:
        self.interval = timedelta(seconds=seconds)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return now if previous_fire_time is None else now + self.interval


class Schedule:
    """Runs each job at once and then at its interval, even after it raises. Runs of one job never overlap."""

    def __init__(self) -> None:
        self._scheduler = BackgroundScheduler(
            executors={"default": _DaemonThreads()},
            job_defaults={"misfire_grace_time": None, "coalesce": True, "max_instances": 1},
            timezone=UTC,
        )
        self._stopped = threading.Event()

    def every(self, seconds: float, name: str, job: Callable[[], object]) -> None:
        """Add a job, or replace the one of this name."""
        self._scheduler.add_job(job, _Every(seconds), id=name, name=name, replace_existing=True)

    def hurry(self, name: str) -> None:
        with suppress(JobLookupError):
            self._scheduler.modify_job(name, next_run_time=datetime.now(UTC))

    def start(self) -> None:
        self._scheduler.start()
        threading.Thread(target=self._outlast_clock_jumps, name="clock", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)

    def _outlast_clock_jumps(self) -> None:
        """Keep jobs running if the clock is set back.

        APScheduler would otherwise sleep until it caught up.
        """
        while not self._stopped.wait(1):
            for job in self._scheduler.get_jobs():
                if job.next_run_time - datetime.now(UTC) > 2 * job.trigger.interval:
                    self.hurry(job.id)
