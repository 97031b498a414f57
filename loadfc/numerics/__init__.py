"""General numerical tools: arrays with gaps, non-negative least squares, splines and error metrics."""
