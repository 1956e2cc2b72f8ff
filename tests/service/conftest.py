import pytest

from sidecar._service.service import Service
from tests.support.running import Clock, World
from tests.support.servers import ScriptedServer


@pytest.fixture
def world():
    return World()


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def configure(write_config):
    """Writes KPIs, each given as a name or as its keys. A KPI's query is its name unless it has one."""

    def write(*kpis, url="http://127.0.0.1:1", prometheus=(), **top):
        entries = [{"name": kpi} if isinstance(kpi, str) else kpi for kpi in kpis]
        entries = [{"query": entry["name"], "delay": 0} | entry for entry in entries]
        return write_config({"prometheus": {"url": url, **dict(prometheus)}, "kpis": entries, **top})

    return write


@pytest.fixture
def open_service(start, configure, world, clock):
    """A service on `world` and `clock` that has caught up once. With a `url` it reads from there."""

    def open_one(*kpis, run=True, **top):
        source = None if "url" in top else world
        service = start(Service(configure(*kpis, **top), source=source, clock=clock, debounce=0))
        if run:
            service.run_once(train=False)
        return service

    return open_one


@pytest.fixture
def advance(clock):
    """Runs a cycle at each of the next steps."""

    def run(service, steps=1, seconds=60):
        for _ in range(steps):
            clock.time += seconds
            service.run_once(train=False)

    return run


@pytest.fixture
def prometheus(start, world):
    return start(ScriptedServer(world.answer))
