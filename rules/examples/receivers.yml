# Receivers that use ../templates/kpi.tmpl. Copy the integrations that you want into alertmanager.yml.
templates: [../templates/kpi.tmpl]

receivers:
  - name: slack
    slack_configs:
      - api_url_file: /etc/alertmanager/slack-webhook
        send_resolved: true
        title: '{{ template "kpi.slack.title" . }}'
        title_link: '{{ template "kpi.review_url" . }}'
        fallback: '{{ template "kpi.slack.title" . }}'
        text: '{{ template "kpi.slack.text" . }}'
        # Without `text` here, a * or _ in a label's value is not taken for formatting.
        mrkdwn_in: [pretext]

  - name: pagerduty
    pagerduty_configs:
      - routing_key_file: /etc/alertmanager/pagerduty-key
        description: '{{ template "kpi.pagerduty.summary" . }}'
        severity: '{{ template "kpi.pagerduty.severity" . }}'
        details:
          firing: '{{ template "kpi.pagerduty.details" . }}'
          resolved: ""
        links:
          - {text: Give a verdict, href: '{{ template "kpi.review_url" . }}'}
          - {text: Silence, href: '{{ template "kpi.silence_url" . }}'}

  - name: email
    email_configs:
      - to: oncall@example.org
        from: alertmanager@example.org
        smarthost: smtp.example.org:587
        send_resolved: true
        headers:
          Subject: '{{ template "kpi.title" . }}'
        text: '{{ template "kpi.text" . }}'
        html: '{{ template "kpi.email.html" . }}'
