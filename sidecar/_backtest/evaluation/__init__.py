"""`kpi-sidecar evaluate`: the pages of a configuration over the past, beside those of a team's rules."""
