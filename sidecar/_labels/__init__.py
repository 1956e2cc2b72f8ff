"""What people said about the series: annotations in Grafana, and the local copy that outlives them."""
