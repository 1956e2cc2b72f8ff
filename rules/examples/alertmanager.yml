# An Alertmanager configuration for the alerts of ../alerts.yml. Give the receivers your own
# integrations: receivers.yml has Slack, PagerDuty and e-mail.
route:
  receiver: ticket
  # A health alert is sent as one notification, however many KPIs it affects.
  group_by: [alertname]
  routes:
    # With `incidents` configured, a series' own alert is listed in Alertmanager and never sent.
    - matchers: ['paged_as="KpiIncident"']
      mute_time_intervals: [always]
    - matchers: ['severity="info"']
      receiver: ticket
      group_by: [alertname, incident_group, incident_start]
    - matchers: ['alertname=~"KpiIncident|KpiAnomaly|KpiFleetAnomaly"']
      receiver: page
      # With `incident_start`, a group's next incident is sent at once, and not after `group_interval`.
      group_by: [incident_group, incident_start, kpi]
      # This wait lets a fleet alert arrive and inhibit the alerts of its series.
      group_wait: 30s
      # A KPI's `labels` are on its alerts, so each team can have a route.
      routes: &teams
        - matchers: ['team="payments"']
          receiver: payments
    # A dead exporter leaves many KPIs without data, and should page only once.
    - matchers: ['alertname="KpiNoData"']
      receiver: page
      routes: *teams
    - matchers: ['severity="critical"']
      receiver: page

time_intervals:
  - name: always
    time_intervals: [{times: [{start_time: "00:00", end_time: "24:00"}]}]

inhibit_rules:
  # When an incident becomes critical, its milder alert resolves. That must not be sent as an all-clear.
  - source_matchers: ['alertname="KpiIncident"', 'severity="critical"']
    target_matchers: ['alertname="KpiIncident"', 'severity!="critical"']
    equal: [incident_group]
  # A fleet anomaly pages once, not once for each series.
  - source_matchers: ['alertname="KpiFleetAnomaly"']
    target_matchers: ['alertname="KpiAnomaly"']
    equal: [kpi]
  # The alert for a cause inhibits the alerts for its consequences.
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
