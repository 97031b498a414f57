"""Typed access to what is stored for one site: inputs, forecasts, models, alerts, deliveries and fetches."""
