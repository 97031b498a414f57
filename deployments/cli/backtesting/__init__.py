"""What `loadfc backtest` runs and prints."""
