# An Alertmanager configuration for the alerts of ../alerts.yml. Give the receivers your own
# integrations, and put `{{ .Annotations.review_url }}` in their templates.
route:
  receiver: ticket
  # Health alerts: one notification for a fault, however many KPIs it touches.
  group_by: [alertname]
  routes:
    - matchers: ['severity="info"']
      receiver: ticket
    - matchers: ['alertname=~"KpiAnomaly|KpiFleetAnomaly|KpiNoData"']
      receiver: page
      group_by: [kpi]
      # Time for a fleet alert to arrive and inhibit the alerts of its series.
      group_wait: 30s
      # A KPI's `labels` are on its alerts, so each team can have a route.
      routes:
        - matchers: ['team="payments"']
          receiver: payments
    - matchers: ['severity="critical"']
      receiver: page

inhibit_rules:
  # A fleet event pages once, not once for each series.
  - source_matchers: ['alertname="KpiFleetAnomaly"']
    target_matchers: ['alertname="KpiAnomaly"']
    equal: [kpi]
  # A cause mutes its consequences.
  - source_matchers: ['alertname="KpiQueryFailing"']
    target_matchers: ['alertname="KpiQueryErrors"']
    equal: [kpi]
  - source_matchers: ['alertname="KpiSidecarStalled"']
    target_matchers: ['alertname="KpiStalled"']
  - source_matchers: ['alertname=~"KpiSidecarAbsent|KpiSidecarShardMissing"']
    target_matchers: ['alertname="KpiSidecarDown"']

receivers:
  - name: page
  - name: payments
  - name: ticket
