# An Alertmanager configuration for the alerts of ../alerts.yml. Give the receivers your own
# integrations: receivers.yml has Slack, PagerDuty and e-mail.
route:
  receiver: ticket
  # Health alerts: one notification for a fault, however many KPIs it touches.
  group_by: [alertname]
  routes:
    # With `incidents` configured, a series' own alert is listed in Alertmanager and never sent.
    - matchers: ['paged_as="KpiIncident"']
      mute_time_intervals: [always]
    - matchers: ['severity="info"']
      receiver: ticket
      group_by: [alertname, incident_group]
    - matchers: ['alertname=~"KpiIncident|KpiAnomaly|KpiFleetAnomaly"']
      receiver: page
      group_by: [incident_group, kpi]
      # Time for a fleet alert to arrive and inhibit the alerts of its series.
      group_wait: 30s
      # A KPI's `labels` are on its alerts, so each team can have a route.
      routes: &teams
        - matchers: ['team="payments"']
          receiver: payments
    # One dead exporter silences many KPIs, and is one page.
    - matchers: ['alertname="KpiNoData"']
      receiver: page
      routes: *teams
    - matchers: ['severity="critical"']
      receiver: page

time_intervals:
  - name: always
    time_intervals: [{times: [{start_time: "00:00", end_time: "24:00"}]}]

inhibit_rules:
  # An incident that grows more severe ends its milder alert, which must not read as an all-clear.
  - source_matchers: ['alertname="KpiIncident"', 'severity="critical"']
    target_matchers: ['alertname="KpiIncident"', 'severity!="critical"']
    equal: [incident_group]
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
