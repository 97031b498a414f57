"""What people read: the live page, the HTML report, the backtest page, `status` and `explain`."""
