"""One KPI's cycle: fetch, store, score, publish."""
