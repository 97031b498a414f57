"""The page of `loadfc backtest --report`."""
