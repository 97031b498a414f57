"""Summaries and charts of stored forecasts, for the page of a run in the Prefect UI and for `deployments.pages`."""
