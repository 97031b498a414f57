"""Backtests, and the analysis of forecast errors."""
