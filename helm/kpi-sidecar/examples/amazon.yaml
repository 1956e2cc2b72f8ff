# Amazon Managed Service for Prometheus, through awslabs/aws-sigv4-proxy, which signs each request.
# The role needs the policy AmazonPrometheusQueryAccess, and must trust this service account.
serviceAccountName: kpi-sidecar
serviceAccount:
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/kpi-sidecar
extraContainers:
  - name: sigv4-proxy
    image: registry.example.org/aws-sigv4-proxy  # the project's README names its image
    args:
      - --name=aps
      - --region=eu-west-1
      - --host=aps-workspaces.eu-west-1.amazonaws.com
      - --port=127.0.0.1:8005  # loopback only, or other pods could use the role
config:
  prometheus:
    url: http://127.0.0.1:8005/workspaces/ws-EXAMPLE
  incidents:
    group_by: [[namespace, container], instance, job]
