"""Summaries and charts of stored forecasts, used by a run's Prefect artifact and by `deployments.pages`."""
