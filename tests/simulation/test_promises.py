"""The promises of docs/alerts.md, by comparing a service that is disturbed with one that is not.

`make simulate` runs 1,000 scenarios. SIMULATED_SCENARIOS and SIMULATION_SEED choose others.
"""

import os
import shutil
import tempfile
from functools import cache
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from sidecar._domain.errors import SidecarError
from sidecar._incidents.dependencies import ORIGIN_WAIT, RECOVERY_WAIT
from tests.simulation.twins import JOBS, KPIS, Scrape, Shop, Sidecar
from tests.support.running import NOW, Clock

SERIES = [(kpi, job) for kpi in KPIS for job in JOBS]
LAST_ZERO_LASTS = 6  # minutes for which the 0 of a point that was scored may still be exported
SETTLING = 4  # minutes that an incident's end may differ by after a disturbance
minutes = st.sampled_from([0, 1, 1, 2, 3, 6, 11])
kpis, jobs = st.sampled_from(KPIS), st.sampled_from(JOBS)


@cache
def backfilled(scratch: Path) -> Path:
    sidecar = Sidecar(scratch / "backfilled", Shop(), Clock(), dependencies=False)
    sidecar.start()
    sidecar.cycle()
    sidecar.stop()
    return sidecar.folder


class Twins(RuleBasedStateMachine):
    """Each rule does one thing, and lets some minutes pass. The promises are checked after each cycle."""

    def __init__(self, scratch: Path):
        super().__init__()
        self.scratch, self.folder = scratch, Path(tempfile.mkdtemp(dir=scratch))
        self.shop, self.clock, self.both = Shop(), Clock(), []
        self.expected: list[Scrape] = []  # of the undisturbed service, for each minute
        self.verdicts = []
        self.disturbed_at = 0  # in minutes, like the next two
        self.caught_up: list[int] = []
        self.scraped_at: dict = {}  # when each flag was last exported as 1
        self.identities: dict[str, tuple[str, str]] = {}  # the two services' last ids, by group

    @initialize(dependencies=st.booleans(), broken=st.sets(st.sampled_from(SERIES)))
    def begin(self, dependencies, broken):
        for name in "calm", "disturbed":
            shutil.copytree(backfilled(self.scratch), self.folder / name)
            self.both.append(Sidecar(self.folder / name, self.shop, self.clock, dependencies))
            self.both[-1].start()
        self.calm, self.disturbed = self.both
        for series in broken:
            self.shop.drops[series].append((NOW + 60, NOW + 2400))
        self.wait(2)

    def teardown(self):
        for each in self.both:
            each.stop()
        shutil.rmtree(self.folder)

    # What happens in the world, and what people say about it, reaches both.

    @rule(
        broken=st.sets(st.sampled_from(SERIES), min_size=1),
        lasting=st.sampled_from([2, 5, 15, 60]),
        then=minutes,
    )
    def outage(self, broken, lasting, then):
        for series in broken:
            self.shop.drops[series].append((self.clock.time + 60, self.clock.time + 60 + 60 * lasting))
        self.wait(then)

    @rule(job=jobs, then=minutes)
    def recovery(self, job, then):
        for kpi in KPIS:
            drops = self.shop.drops[kpi, job]
            drops[:] = [(start, min(end, self.clock.time + 60)) for start, end in drops]
        self.wait(then)

    @rule(kpi=kpis, job=jobs, lasting=st.sampled_from([2, 8, 30]), then=minutes)
    def vanish(self, kpi, job, lasting, then):
        self.shop.gaps[kpi, job].append((self.clock.time + 60, self.clock.time + 60 + 60 * lasting))
        self.wait(then)

    @rule(job=jobs, kind=st.sampled_from(["normal", "maintenance", "anomaly"]), then=minutes)
    def verdict(self, job, kind, then):
        """On what both services show as firing."""
        for incident in self.calm.service.incidents.recent(self.clock.time + 1):
            if incident.group == f"job={job}" and self.disturbed.is_caught_up():
                for member in incident.members:
                    span = member.kpi, kind, member.start, self.clock.time, {"job": job}
                    self.verdicts.append([each.service.labels.add(*span) for each in self.both])
        self.wait(max(1, then))

    @rule(then=minutes)
    def undo(self, then):
        while self.verdicts and self.disturbed.is_caught_up():
            for each, label in zip(self.both, self.verdicts.pop(), strict=True):
                if label.id in [stored.id for stored in each.service.labels.labels()]:
                    each.service.labels.remove(label.id)
        self.wait(max(1, then))

    # The rest happens to one of them.

    @rule(kill=st.booleans(), upgrade=st.booleans(), away=minutes, then=minutes)
    def restart(self, kill, upgrade, away, then):
        """An upgrade cannot use the engine's snapshot, and replays the history."""
        self.disturbed.stop(kill)
        for snapshot in self.disturbed.folder.glob("state/**/snapshot.npz") if upgrade else ():
            snapshot.unlink()
        self.wait(away)
        self.disturbed.start()
        self.after_disturbance(then)

    @rule(
        kpi=kpis,
        change=st.sampled_from(
            [{"unit": "s"}, {"timezone": "Etc/GMT"}, {"timezone": "UTC"}, {"max_series": 9}]
        ),
        then=minutes,
    )
    def reload(self, kpi, change, then):
        self.disturbed.kpis[kpi] |= change
        self.disturbed.write_config()
        self.disturbed.service.reload()
        self.after_disturbance(then)

    @rule(kpi=kpis, edit=st.integers(0, 3), slow=st.booleans(), then=minutes)
    def edit_query(self, kpi, edit, slow, then):
        self.disturbed.history_is_slow = slow
        self.reload(kpi, {"query": f"{kpi}_{edit}" if edit else kpi}, then)

    @rule(then=minutes)
    def refused_reload(self, then):
        sidecar, before = self.disturbed, Scrape.of(self.disturbed.service)
        sidecar.write_config(kpis=[{"name": KPIS[0], "query": "other", "step": "bad"}])
        with pytest.raises(SidecarError):
            sidecar.service.reload()
        assert Scrape.of(sidecar.service) == before
        self.wait(then)

    @rule(failing=st.sets(kpis, min_size=1), then=minutes)
    def queries_fail(self, failing, then):
        self.disturbed.failing = failing
        self.after_disturbance(then)

    @rule(then=minutes)
    def prometheus_recovers(self, then):
        self.disturbed.failing, self.disturbed.history_is_slow = set(), False
        self.wait(then)

    def after_disturbance(self, then):
        self.disturbed_at = len(self.expected)
        self.check_flags(Scrape.of(self.disturbed.service), cycled=False)
        self.disturbed.cycle()
        self.check()
        self.wait(then)

    def wait(self, count):
        for _ in range(count):
            self.clock.time += 60
            for each in self.both:
                each.cycle()
            self.expected.append(Scrape.of(self.calm.service))
            self.check()

    def check(self):
        seen, now = Scrape.of(self.disturbed.service), len(self.expected)
        if not self.disturbed.service:
            self.disturbed_at = now
            return
        self.check_flags(seen, cycled=True)
        for sidecar in self.both:
            self.check_pages(sidecar)
        self.check_incidents(seen)
        for status in self.disturbed.service.kpis():
            assert status.last_scored == self.clock.time or status.name in seen.reasons, "silently blind"
        if self.disturbed.is_caught_up():
            self.caught_up.append(now)
        else:
            self.disturbed_at = now

    def check_flags(self, seen, cycled):
        now = len(self.expected)
        for series in SERIES:
            flag, expected = seen.flags.get(series), [each.flags.get(series) for each in self.expected]
            if flag == 1:
                # A flag that rose while the service was behind is shown late, for two minutes.
                last_caught_up = max((at for at in self.caught_up if at < now - 2), default=1)
                assert 1 in expected[last_caught_up - 1 :], f"{series} was raised by a disturbance"
                self.scraped_at[series] = now
            elif flag == 0:
                assert set(expected[-LAST_ZERO_LASTS - 1 :]) != {1}, f"{series} reads 0 during an outage"
            if series in self.scraped_at and set(expected[self.scraped_at[series] - 1 :]) == {1}:
                was_away = now - self.scraped_at[series] > 5
                assert flag == 1 or (was_away and flag is None), f"{series} ended without evidence"
            if cycled and self.disturbed.is_caught_up() and expected[-1] == 1:
                assert flag == 1, f"{series} was missed"

    def check_incidents(self, seen):
        now, logs = len(self.expected), [each.service.incidents.recent(NOW + 60) for each in self.both]
        for job in JOBS:
            calm, disturbed = (
                sorted((each for each in log if each.group == f"job={job}"), key=lambda each: each.start)
                for log in logs
            )
            assert all(first.end < second.start for first, second in pairwise(disturbed)), "they overlap"
            assert len(disturbed) <= len(calm), "an incident was split, or raised by a disturbance"
            firing = [next((each for each in own if each.firing), None) for own in (calm, disturbed)]
            if all(firing):
                ids = self.identities.get(job, ("", ""))
                assert firing[0].id != ids[0] or firing[1].id == ids[1], "it changed its identity"
                self.identities[job] = firing[0].id, firing[1].id
            if firing[0] and firing[0].id == self.identities.get(job, ("",))[0] and self.has_flag(job):
                assert firing[1], f"a false all-clear for {job}"
                assert seen.incidents.get(job) != 0 or not firing[1].paged
            if now - self.disturbed_at > SETTLING + 2 and self.disturbed.is_caught_up():
                assert bool(firing[0]) == bool(firing[1]), f"{job} does not settle"

    def has_flag(self, job):
        """Whether a flag that the disturbed service has seen is still up in the other."""
        return any(
            (kpi, job) in self.scraped_at
            and {each.flags.get((kpi, job)) for each in self.expected[self.scraped_at[kpi, job] - 1 :]} == {1}
            for kpi in KPIS
        )

    def check_pages(self, sidecar):
        """An incident pages, or another's page stands for it, apart from the two documented waits."""
        incidents, time = sidecar.service.incidents, self.clock.time - 60 * (not sidecar.is_caught_up())
        for each in incidents.recent(self.clock.time + 1):
            origin = incidents.get(each.explained_by)
            covered = origin and origin.paged and (origin.firing or time <= origin.end + RECOVERY_WAIT)
            assert each.paged or covered or time < each.start + ORIGIN_WAIT, f"{each.group} lost its page"
            assert each.paged or (each.group == "job=web" and "dependencies" in sidecar.incidents)


def test_a_disturbed_service_keeps_the_promises(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # a kill here loses no page of the disk's cache
    machine = seed(int(os.environ.get("SIMULATION_SEED", 0)))(lambda: Twins(tmp_path))
    run_state_machine_as_test(
        machine,
        settings=settings(
            max_examples=int(os.environ.get("SIMULATED_SCENARIOS", 15)),
            stateful_step_count=10,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
            phases=[Phase.generate],
        ),
    )
