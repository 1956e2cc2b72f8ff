"""The earlier names of `sidecar._retraining.feed`, until the cycle calls that itself."""

from collections.abc import Mapping, Sequence

from sidecar._config import Config, KpiConfig
from sidecar._retraining import feed
from sidecar._retraining.feed import LabelCounts
from sidecar._retraining.kpi_model import TrainingStatus
from sidecar._service.status import KpiStatus
from sidecar._state.folder import KpiState

__all__ = ["LabelCounts", "ModelFeed"]

_MOST_NOTED = 20  # alerts of one KPI that are written to Grafana in one cycle


class ModelFeed(feed.ModelFeed):
    guide = feed.ModelFeed.scoring_inputs
    _writes_alerts = False

    def configure(self, config: Config, kpis: Sequence[KpiConfig], states: Mapping[str, KpiState]) -> None:
        super().configure(config, kpis, states)
        self._writes_alerts = bool(config.grafana and config.grafana.write_alerts)

    def training(self, name: str) -> TrainingStatus:
        return self._trainer.status(name)

    def report(self, status: KpiStatus, state: KpiState) -> None:
        self.caught_up(status.name, state)
        if self._writes_alerts and status.last_scored and status.reason is None:
            self._note_alerts(status, state, status.last_scored)

    def _note_alerts(self, status: KpiStatus, state: KpiState, time: int) -> None:
        """A fleet event is written once, not once for each series."""
        if not status.series.flag.any() and not any(fleet.flag for fleet in status.fleets):
            return
        alerts = state.alerts.between(start=time)
        alerts = [alert for alert in alerts if alert.fleet] or alerts
        for alert in sorted(alerts, key=lambda alert: (alert.start, alert.key))[:_MOST_NOTED]:
            self._book.note_alert(status.name, None if alert.fleet else alert.key, alert.start, alert.end)
