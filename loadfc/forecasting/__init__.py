"""Turns a fitted model into forecast rows with prediction intervals and a status. Start reading at `pipeline`."""
