"""The totals stage: add up the sites' stored forecasts."""
