"""Finds or starts a Prefect server, and runs flows on it."""
