"""Two real services on one generated world and one stepped clock. Only one of them is ever disturbed."""

import re
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from sidecar._domain.settings import DAY, HOUR
from sidecar._service.service import Service
from sidecar._sources.base import SourceError
from tests.support.running import NOW, Clock, World, traffic

KPIS = ("orders", "visits")
JOBS = ("web", "db")  # web calls db
BEGAN = NOW - DAY - 2 * HOUR
_SAMPLE = re.compile(r"^(kpi_anomaly_flag|kpi_incident_flag|kpi_sidecar_not_scoring)\{(.*)\} (\S+)$", re.M)


class Shop:
    """Each KPI has a series for each job. Outages and absences are added as time goes by."""

    def __init__(self):
        self.drops = {(kpi, job): [] for kpi in KPIS for job in JOBS}
        self.gaps = {series: [] for series in self.drops}

    def source(self) -> World:
        """An edited query returns the same points without the metric's name, as `sum by (job)` would."""
        world = World()
        for kpi, job in self.drops:
            shape = traffic(kpi + job, BEGAN, drops=self.drops[kpi, job], gaps=self.gaps[kpi, job])
            world.add(kpi, shape, __name__=kpi, job=job)
            for edit in range(1, 4):
                world.add(f"{kpi}_{edit}", shape, job=job)
        return world


@dataclass
class Scrape:
    """What Prometheus would see. A flag that is not exported is not in the mappings."""

    flags: dict = field(default_factory=dict)  # by KPI and job
    incidents: dict = field(default_factory=dict)  # by job
    reasons: dict = field(default_factory=dict)  # by KPI

    @classmethod
    def of(cls, service):
        found = cls()
        for name, text, value in _SAMPLE.findall(service.metrics().decode() if service else ""):
            labels = dict(re.findall(r'(\w+)="([^"]*)"', text))
            if name == "kpi_sidecar_not_scoring":
                found.reasons[labels["kpi"]] = labels["reason"]
            elif name == "kpi_incident_flag":
                assert labels["exported_job"] not in found.incidents
                found.incidents[labels["exported_job"]] = int(value)
            else:
                assert (labels["kpi"], labels["exported_job"]) not in found.flags
                found.flags[labels["kpi"], labels["exported_job"]] = int(value)
        return found


class Sidecar:
    def __init__(self, folder: Path, shop: Shop, clock: Clock, dependencies: bool):
        self.folder, self.clock, self.world = folder, clock, shop.source()
        self.kpis = {name: {"name": name, "query": name, "delay": 0} for name in KPIS}
        self.incidents = {"group_by": ["job"]} | (
            {"dependencies": {"calls": {"web": ["db"]}}} if dependencies else {}
        )
        self.failing: set[str] = set()
        self.history_is_slow = False
        self.world.before_answer = self._refuse
        self.service: Service | None = None
        folder.mkdir(parents=True, exist_ok=True)

    def write_config(self, **more):
        config = {"prometheus": {"url": "http://127.0.0.1:1"}, "incidents": self.incidents}
        text = yaml.safe_dump(config | {"kpis": list(self.kpis.values())} | more)
        (self.folder / "sidecar.yml").write_text(text)

    def start(self):
        self.write_config()
        self.service = Service(self.folder / "sidecar.yml", source=self.world, clock=self.clock)

    def stop(self, kill=False):
        """A kill leaves the folder as it was just before, without what a shutdown saves."""
        service, self.service = self.service, None
        if service and kill:
            shutil.copytree(self.folder / "state", self.folder / "killed")
            service.stop()
            shutil.rmtree(self.folder / "state")
            (self.folder / "killed").rename(self.folder / "state")
        elif service:
            service.stop()

    def cycle(self):
        if self.service:
            self.service.run_once(train=False)

    def is_caught_up(self):
        statuses = self.service.kpis() if self.service else []
        return bool(statuses) and all(
            each.fresh and not each.provisional and each.newest == self.clock.time for each in statuses
        )

    def _refuse(self, query, start, _end):
        if query.partition("_")[0] in self.failing:
            raise SourceError("server_error", "it fails")
        if self.history_is_slow and start < self.clock.time - 3 * HOUR:
            raise SourceError("rate_limited", "old data is slow to come")
