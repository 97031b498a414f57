"""The live page, the HTML report, the backtest page, and the output of `status` and `explain`."""
