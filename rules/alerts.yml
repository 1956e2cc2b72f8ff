# Alerts for kpi-sidecar. docs/alerts.md describes them; docs/troubleshooting.md has each cure.
#
# Two patterns recur in this file:
# - `without (job, instance)` drops the sidecar's own target labels. Several replicas, or a pod that
#   comes back under another address, then raise one alert.
# - `..._over_time(...[5m])` keeps an alert firing while the sidecar restarts. Without it, one failed
#   scrape would resolve the alert, and the next scrape would page again.
groups:
  - name: kpi-sidecar.anomalies
    rules:
      # The address of each KPI's review page: `web.external_url`, or else the address that is scraped.
      - record: kpi:review_page:info
        expr: |
          group by (kpi, url) (
            last_over_time(kpi_sidecar_step_seconds[5m])
            * on (job, instance) group_left (url)
            topk by (job, instance) (1, last_over_time(kpi_sidecar_page_info[5m]))
          )
          or on (kpi)
          group by (kpi, url) (
            label_replace(last_over_time(kpi_sidecar_step_seconds[5m]), "url", "http://$1", "instance", "(.+)")
          )

      # The KPIs whose flags are unknown, because every replica is stopped or still reading its history.
      # Their alerts keep firing for up to 30m after their flags were last exported.
      - record: kpi:flags:pending
        expr: |
          group by (kpi) (
            kpi_sidecar_backfill_progress_ratio
            or
            (last_over_time(kpi_sidecar_backfill_progress_ratio[30m]) unless on (job, instance) kpi_sidecar_build_info)
          )
          unless on (kpi) kpi_sidecar_backfill_progress_ratio == 1

      # This rule needs no `for`, because the flag has already waited for the KPI's `min_duration`.
      # The `unless` lets a running replica's 0 override the last 1 of a replica that has gone.
      # The label `paged_as` tells Alertmanager's route that an incident pages instead of this alert.
      - alert: KpiAnomaly
        expr: |
          (
            label_replace(
              max without (job, instance) (last_over_time(kpi_anomaly_flag[5m])) > 0
              and on (kpi) (max by (kpi) (kpi_grouped) or max by (kpi) (last_over_time(kpi_grouped[5m]))) > 0,
              "paged_as", "KpiIncident", "", ""
            )
            or ignoring (paged_as)
            max without (job, instance) (last_over_time(kpi_anomaly_flag[5m])) > 0
            or ignoring (paged_as, severity)
            (
              group without (alertname, alertstate) (ALERTS{alertname="KpiAnomaly"})
              and on (kpi) kpi:flags:pending
              and on (kpi) last_over_time(kpi_anomaly_info[30m])
            )
          )
          unless ignoring (paged_as, severity)
          max without (job, instance) (kpi_anomaly_flag) == 0
        labels:
          severity: &own_severity '{{ or $labels.severity "warning" }}'
        annotations:
          summary: "{{ $labels.kpi }} is anomalous"
          description: >-
            {{ $series := "" }}
            {{- range $name, $text := $labels }}{{ if and (ne $name "paged_as") (ne $name "severity") }}{{ $series = printf "%s%s=%q," $series $name $text }}{{ end }}{{ end }}
            {{- with printf "topk(1, last_over_time(kpi_anomaly_info{%s}[30m]))" $series | query }}{{ first . | label "kpi_finding" }}
            {{- else }}A series of {{ $labels.kpi }} is flagged.{{ end }}
          review_url: &series_link >-
            {{ with printf "kpi:review_page:info{kpi=%q}" $labels.kpi | query | sortByLabel "url" -}}
            {{ first . | label "url" }}/?kpi={{ urlquery $labels.kpi }}&time={{ query "time()" | first | value | printf "%.0f" }}
            {{- range $name, $text := $labels }}{{ if and (ne $name "kpi") (ne $name "paged_as") (ne $name "severity") }}&series={{ printf "%s=%s" $name $text | urlquery }}{{ end }}{{ end }}
            {{- end }}
          runbook_url: &runbook >-
            {{ with printf "last_over_time(kpi_annotation_info{kpi=%q, name='runbook_url'}[5m])" $labels.kpi | query }}{{ first . | label "text" }}{{ end }}
          notes: &notes >-
            {{ range printf "group by (name, text) (last_over_time(kpi_annotation_info{kpi=%q, name!='runbook_url'}[5m]))" $labels.kpi | query | sortByLabel "name" -}}
            {{ .Labels.name }}: {{ .Labels.text | println }}{{ end }}

      # The fleet flag marks only the start of an event, and the series stay flagged for longer. The second
      # half of the expression keeps this alert firing, and inhibiting theirs, until most have recovered.
      - alert: KpiFleetAnomaly
        expr: |
          (
            max without (job, instance) (last_over_time(kpi_fleet_anomaly_flag[5m])) > 0
            unless
            max without (job, instance) (kpi_fleet_anomaly_flag) == 0
          )
          or ignoring (severity)
          (
            group without (alertname, alertstate) (ALERTS{alertname="KpiFleetAnomaly"})
            and on (kpi) (
              count by (kpi) (ALERTS{alertname="KpiAnomaly"})
              >= clamp_min(0.05 * max by (kpi) (last_over_time(kpi_sidecar_series[30m])), 2)
              or
              (kpi:flags:pending and on (kpi) last_over_time(kpi_fleet_anomaly_flag[30m]) > 0)
            )
          )
        labels:
          severity: *own_severity
        annotations:
          summary: "Many series of {{ $labels.kpi }} changed together"
          description: The review page lists the series that drive the event.
          review_url: *series_link
          runbook_url: *runbook
          notes: *notes

      # The groups that have an incident. Either one shard flags the group, or the shards' scores, added up
      # as odds, reach 1. Once the incident is open, half of that evidence keeps it open.
      - record: kpi:incident:open
        expr: |
          group without (kpi_shard) (
            (
              max without (job, instance) (last_over_time(kpi_incident_flag[5m])) > 0
              or
              (
                max without (job, instance) (last_over_time(kpi_incident_flag[30m])) > 0
                and ignoring (kpi_shard) kpi:incident:open
                and on (incident_group) (last_over_time(kpi_incident_member_info[30m]) and on (kpi) kpi:flags:pending)
              )
            )
            unless
            max without (job, instance) (kpi_incident_flag) == 0
          )
          or
          group without () (
            (
              sum without (kpi_shard) (max without (job, instance) (1 / (1 - kpi_incident_score{kpi_shard!=""}) - 1))
              * (2 * kpi:incident:open or group without (job, instance, kpi_shard) (kpi_incident_score{kpi_shard!=""}))
            ) > 0.995
          )

      # When each open incident began, or 0 if that is unknown. Replicas may disagree by a step, so the first
      # answer is kept until the incident ends, or until the replica that gave it reports a later incident.
      - record: kpi:incident:start
        expr: |
          (
            (
              kpi:incident:start
              unless
              kpi:incident:start <= min without (job, instance, kpi_shard) (
                kpi:incident:reported_start < kpi_incident_start_timestamp_seconds
              )
            )
            or min without (job, instance, kpi_shard) (kpi_incident_start_timestamp_seconds)
            or 0 * kpi:incident:open
          )
          and kpi:incident:open

      # The start that each replica reported at the previous evaluation. The rule above reads it.
      - record: kpi:incident:reported_start
        expr: kpi_incident_start_timestamp_seconds

      # The start is a label of the alert, so that Alertmanager can tell a group's next incident from its last.
      - record: kpi:incident:current
        expr: |
          count_values without () ("incident_start", kpi:incident:start > 0)
          or ignoring (incident_start) kpi:incident:open

      # The highest severity that an incident has had, on any shard. A lower one would page again.
      - record: kpi:incident:severity
        expr: |
          topk without (severity) (1,
            max without (job, instance, kpi_shard) (kpi_incident_severity)
            or
            (
              kpi:incident:severity
              and on (incident_group)
              (ALERTS{alertname="KpiIncident"} and on (incident_group, incident_start) kpi:incident:current)
            )
          )

      # The `unless` leaves a fleet anomaly to KpiFleetAnomaly. Otherwise each of its hosts would page.
      - alert: KpiIncident
        expr: |
          (
            (kpi:incident:severity * ignoring (severity, incident_start) group_left (incident_start) kpi:incident:current)
            or ignoring (severity) kpi:incident:current
          )
          unless on (incident_group) (
            (last_over_time(kpi_incident_member_info[5m]) and on (kpi) ALERTS{alertname="KpiFleetAnomaly"})
            unless on (incident_group)
            (kpi_incident_member_info{flagged="true"} unless on (kpi) ALERTS{alertname="KpiFleetAnomaly"})
            unless on (incident_group)
            ALERTS{alertname="KpiIncident"}
          )
        labels:
          severity: *own_severity
        annotations:
          summary: >-
            Incident in {{ $labels.incident_group }}
            {{- range $number, $each := printf "sort(min by (kpi) (kpi_incident_member_info{incident_group=%q}))" $labels.incident_group | query }}
            {{- if $number }},{{ else }}:{{ end }} {{ $each.Labels.kpi }}{{ end }}
          description: >-
            {{ $notes := printf "kpi_incident_note_info{incident_group=%q}" $labels.incident_group }}
            {{- range printf "sort(bottomk by (part) (1, %s or on () last_over_time(%[1]s[5m])))" $notes | query }}
            {{- .Labels.kpi_note | println }}{{ end }}
            {{- $members := printf "kpi_incident_member_info{incident_group=%q}" $labels.incident_group }}
            {{- range printf "sort(bottomk by (kpi, series_id) (1, %s or on () last_over_time(%[1]s[5m])))" $members | query }}
            {{- .Labels.kpi_finding | println }}{{ end }}
          review_url: >-
            {{ $group := printf "{incident_group=%q}" $labels.incident_group }}
            {{- $members := printf "last_over_time(kpi_incident_member_info%s[5m])" $group }}
            {{- with printf "kpi:review_page:info and on (kpi) (%s and on (job, instance) kpi_incident_flag%s > 0 or on () %[1]s)" $members $group | query | sortByLabel "url" -}}
            {{ first . | label "url" }}/?view=incidents&time={{ query "time()" | first | value | printf "%.0f" }}&group={{ printf "incident_group=%s" $labels.incident_group | urlquery }}
            {{- end }}
          runbook_url: >-
            {{ with printf "last_over_time(kpi_annotation_info{name='runbook_url'}[5m]) * on (kpi) group_left () min by (kpi) (last_over_time(kpi_incident_member_info{incident_group=%q}[5m]))" $labels.incident_group | printf "sort(%s)" | query -}}
            {{ first . | label "text" }}{{ end }}
          notes: >-
            {{ range printf "group by (kpi, name, text) (last_over_time(kpi_annotation_info{name!='runbook_url'}[5m]) and on (kpi) last_over_time(kpi_incident_member_info{incident_group=%q}[5m]))" $labels.incident_group | query | sortByLabel "name" | sortByLabel "kpi" -}}
            {{ .Labels.kpi }} {{ .Labels.name }}: {{ .Labels.text | println }}{{ end }}

  # These rules look back 5m, so `for: 10m` fires for a fault that lasts over 5m or keeps returning.
  - name: kpi-sidecar.kpis
    rules:
      - record: kpi:no_data:recent
        expr: max without (job, instance, reason) (max_over_time(kpi_sidecar_not_scoring{reason="no_data"}[5m])) > 0

      - record: kpi:down_target:paged
        expr: |
          group by (exported_job, exported_instance) (
            label_replace(label_replace(up == 0, "exported_job", "$1", "job", "(.+)"), "exported_instance", "$1", "instance", "(.+)")
          )
          and on (exported_job) ALERTS{alertname="KpiIncident"}

      # The KPIs without data that an incident has already paged for. Either the KPI is part of the
      # incident, or it reads a target that is down and whose job has an incident.
      - record: kpi:no_data:paged
        expr: |
          group by (kpi) (
            kpi_incident_member_info
            or
            kpi_anomaly_flag offset 10m and on (exported_job) kpi:down_target:paged
            or
            kpi_anomaly_flag offset 10m and on (exported_instance) kpi:down_target:paged
            or
            kpi:no_data:paged and on () kpi:down_target:paged
          )
          and on (kpi) kpi:no_data:recent
          and on () ALERTS{alertname="KpiIncident"}

      # When an exporter dies, its KPIs lose their data minutes apart, as their ranges empty. KPIs that lose
      # it within 4m of the first become pending at the same moment, so they fire in one notification.
      - alert: KpiNoData
        expr: |
          (
            kpi:no_data:recent and kpi:no_data:recent offset 4m
            or
            kpi:no_data:recent and on ()
            (kpi:no_data:recent and kpi:no_data:recent offset 4m unless on (kpi) ALERTS{alertname="KpiNoData", alertstate="firing"})
          )
          unless on (kpi) kpi:no_data:paged
        for: 6m
        labels:
          severity: *own_severity
        annotations:
          summary: "{{ $labels.kpi }} has no data"
          description: Its query succeeds and returns nothing. What it measures may be down.
          review_url: &kpi_link >-
            {{ with printf "kpi:review_page:info{kpi=%q}" $labels.kpi | query | sortByLabel "url" -}}
            {{ first . | label "url" }}/?kpi={{ urlquery $labels.kpi }}
            {{- end }}
          runbook_url: *runbook
          notes: *notes

      - alert: KpiQueryFailing
        expr: max without (job, instance, reason) (max_over_time(kpi_sidecar_not_scoring{reason="query_failed"}[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kpi }} cannot be queried"
          description: It is not scored meanwhile. The review page and the log give the server's answer.
          review_url: *kpi_link

      # The errors of an outage that `KpiQueryFailing` has reported are not reported again once it is over.
      - alert: KpiQueryErrors
        expr: |
          max without (job, instance) (increase(kpi_sidecar_query_errors_total[30m])) > 5
          unless on (kpi) last_over_time(ALERTS{alertname="KpiQueryFailing", alertstate="firing"}[30m])
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "Queries for {{ $labels.kpi }} often fail"
          description: "Reason: {{ $labels.reason }}. Flags may come late."
          review_url: *kpi_link

      - alert: KpiNotScoring
        expr: |
          max without (job, instance) (
            max_over_time(kpi_sidecar_not_scoring{reason!~"no_data|query_failed|backfilling|warming_up|usual_gap"}[5m])
          ) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kpi }} is not scored"
          description: "Reason: {{ $labels.reason }}."
          review_url: *kpi_link

      - alert: KpiBackfillSlow
        expr: |
          max without (job, instance, reason) (max_over_time(kpi_sidecar_not_scoring{reason="backfilling"}[5m])) > 0
          or
          max without (job, instance) (
            kpi_sidecar_backfill_progress_ratio < 1 unless ignoring (reason) kpi_sidecar_not_scoring
          )
        for: 2h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kpi }} has been reading its history for two hours"
          description: Until that ends, it is scored from the newest hours at best.
          review_url: *kpi_link

      - alert: KpiWarmingUpSlow
        expr: max without (job, instance, reason) (max_over_time(kpi_sidecar_not_scoring{reason="warming_up"}[5m])) > 0
        for: 3h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kpi }} has been warming up for three hours"
          description: None of its series is scored. The review page says what it is waiting for.
          review_url: *kpi_link

      - alert: KpiStalled
        expr: |
          max without (job, instance) (
            time() - last_over_time(kpi_sidecar_last_scored_timestamp_seconds[5m])
            > 3 * last_over_time(kpi_sidecar_step_seconds[5m]) + last_over_time(kpi_sidecar_delay_seconds[5m]) + 300
            unless ignoring (reason) max_over_time(kpi_sidecar_not_scoring[5m]) > 0
          )
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Scoring of {{ $labels.kpi }} has stalled"
          description: "Its last score is {{ humanizeDuration $value }} old, and the sidecar states no reason."
          review_url: *kpi_link

      - alert: KpiCycleSlow
        expr: |
          max without (job, instance) (
            last_over_time(kpi_sidecar_cycle_duration_seconds[5m]) / last_over_time(kpi_sidecar_step_seconds[5m])
          ) > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kpi }} takes longer than its step to score"
          description: 'A cycle takes {{ printf "%.1f" $value }} steps, so flags come late.'
          review_url: *kpi_link

      - alert: KpiSeriesDropped
        expr: max without (job, instance) (last_over_time(kpi_sidecar_series_dropped[5m])) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Some series of {{ $labels.kpi }} are not scored"
          description: "{{ $value }} series are beyond its max_series."
          review_url: *kpi_link

      - alert: KpiSeriesChurning
        expr: max without (job, instance) (max_over_time(kpi_sidecar_series_churning[5m])) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The series of {{ $labels.kpi }} are replaced before they can be scored"
          description: "Aggregate the label that keeps changing away: sum without (LABEL) (...)."
          review_url: *kpi_link

      - alert: KpiTrainingFailing
        expr: min without (job, instance) (last_over_time(kpi_sidecar_training_last_successful[5m])) == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "Training of {{ $labels.kpi }} fails"
          description: The old model goes on scoring, and new labels have no effect on it.
          review_url: *kpi_link

      - alert: KpiLabelsUnusable
        expr: max without (job, instance) (last_over_time(kpi_sidecar_labels_unusable[5m])) > 0
        for: 30m
        labels:
          severity: info
        annotations:
          summary: Some annotations cannot be used
          description: "{{ $value }} for the reason {{ $labels.reason }}. `kpi-sidecar check` lists them."

      - alert: KpiAccuracyUnmet
        expr: max without (job, instance, state) (last_over_time(kpi_sidecar_preference{state="unmet"}[5m])) > 0
        for: 6h
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.kpi }} misses its accuracy preference"
          description: Measured on your labels, no threshold gives both the precision and the recall asked for.
          review_url: *kpi_link

  - name: kpi-sidecar.process
    rules:
      - alert: KpiSidecarAbsent
        expr: absent(kpi_sidecar_build_info)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No kpi-sidecar is being scraped
          description: No KPI is watched.

      # A target counts as a sidecar if its job's name says so, or if it was one in the last day.
      - alert: KpiSidecarDown
        expr: |
          count without (job, instance) (
            up{job=~".*kpi-sidecar.*"} == 0
            or
            (up == 0 and on (job, instance) last_over_time(kpi_sidecar_build_info[1d]))
          )
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: A kpi-sidecar does not answer
          description: "Targets down: {{ $value }}. KPIs that have no other replica are not watched."

      - alert: KpiSidecarShardMissing
        expr: |
          max without (job) (
            max without (instance) (kpi_sidecar_shards)
            - count without (shard) (group without (instance, shards) (kpi_sidecar_shard_info))
          ) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A shard of kpi-sidecar has no running replica
          description: "Shards missing: {{ $value }}. Their KPIs are not watched."

      - alert: KpiSidecarStalled
        expr: |
          max without (job, instance) (
            time() - last_over_time(kpi_sidecar_last_cycle_timestamp_seconds[5m])
            > on (job, instance) group_left ()
            2 * min by (job, instance) (last_over_time(kpi_sidecar_step_seconds[5m])) + 300
          )
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: kpi-sidecar has stalled
          description: "It answers scrapes, but its last cycle was {{ humanizeDuration $value }} ago."

      - alert: KpiSidecarRestarting
        expr: max without (job, instance) (changes(kpi_sidecar_start_timestamp_seconds[1h])) > 3
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: kpi-sidecar keeps restarting
          description: "It started {{ $value }} times in the past hour."

      - alert: KpiSidecarReloadFailed
        expr: min without (job, instance) (last_over_time(kpi_sidecar_config_last_reload_successful[5m])) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: kpi-sidecar refused its new configuration
          description: >-
            The old one runs, but a restart would fail.
            On:{{ range query "kpi_sidecar_config_last_reload_successful == 0" | sortByLabel "instance" }} {{ label "instance" . }}{{ end }}

      - alert: KpiSidecarStateNotWritable
        expr: min without (job, instance) (last_over_time(kpi_sidecar_state_writable[5m])) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: kpi-sidecar cannot write its state
          description: >-
            Scoring goes on from memory, and nothing new is saved.
            On:{{ range query "kpi_sidecar_state_writable == 0" | sortByLabel "instance" }} {{ label "instance" . }}{{ end }}

      - alert: KpiSidecarStateDamaged
        expr: max without (job, instance) (last_over_time(kpi_sidecar_state_damaged_files[5m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: kpi-sidecar set damaged state files aside
          description: >-
            History, models or labels may be incomplete.
            On:{{ range query "kpi_sidecar_state_damaged_files > 0" | sortByLabel "instance" }} {{ label "instance" . }}{{ end }}

      - alert: KpiSidecarClockSkewed
        expr: max without (job, instance) (last_over_time(kpi_sidecar_clock_skewed[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The clock of kpi-sidecar is wrong
          description: >-
            Scores may be late or missing.
            On:{{ range query "kpi_sidecar_clock_skewed > 0" | sortByLabel "instance" }} {{ label "instance" . }}{{ end }}

      - alert: KpiSidecarGrafanaDown
        expr: min without (job, instance) (last_over_time(kpi_sidecar_grafana_up[5m])) == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: kpi-sidecar cannot read Grafana's annotations
          description: Scoring goes on with the labels that it has. New maintenance windows are not seen.

      - alert: KpiSidecarAnnotationsLost
        expr: max without (job, instance) (last_over_time(kpi_sidecar_grafana_annotations_lost[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Grafana lost many annotations at once
          description: "kpi-sidecar keeps its copies of {{ $value }} and goes on using them."
