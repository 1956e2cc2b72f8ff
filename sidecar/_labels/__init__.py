"""The labels that people have made: Grafana's annotations, and a local copy that outlives them."""
