"""The work of `kpi-sidecar investigate`: it reads a CSV file or the configured KPIs, and ranks suspects."""
