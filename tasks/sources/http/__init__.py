"""HTTP for the sources: retries, rate limits, key masking and stored replies."""
