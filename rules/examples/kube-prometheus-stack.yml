# Values for kube-prometheus-stack, not for this project's chart. Helm replaces a list whole, so the
# stack's own items are repeated here: if you have set `inhibit_rules` or `routes`, merge them with these.
alertmanager:
  config:
    inhibit_rules:
      # The stack's own `equal` is [namespace, alertname], which lets one critical KPI mute the warnings of
      # all the others. Alerts without the two labels added here are inhibited as before.
      - source_matchers: ['severity = critical']
        target_matchers: ['severity =~ warning|info']
        equal: [namespace, alertname, kpi, incident_group]
      - source_matchers: ['severity = warning']
        target_matchers: ['severity = info']
        equal: [namespace, alertname, kpi, incident_group]
      - source_matchers: ['alertname = InfoInhibitor']
        target_matchers: ['severity = info']
        equal: [namespace]
      - target_matchers: ['alertname = InfoInhibitor']
    route:
      routes:
        - matchers: ['alertname = Watchdog']
          receiver: "null"
        # With `incidents` configured, the incident pages and its series do not.
        - matchers: ['paged_as = KpiIncident']
          receiver: "null"
        # The stack groups by namespace. Most of these alerts have none, so they would share one notification.
        - matchers: ['alertname =~ KpiIncident|KpiAnomaly|KpiFleetAnomaly']
          group_by: [incident_group, incident_start, kpi]
