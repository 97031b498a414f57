"""Finding or starting a Prefect server, and running a flow on it."""
