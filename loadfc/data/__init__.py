"""The input series, and the point-in-time read that puts what was known at a time on a grid of days and slots."""
