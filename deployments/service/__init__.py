"""The long-running service: schedules, their registration with Prefect, and the Prefect server."""
