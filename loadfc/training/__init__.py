"""Monthly tuning, the daily refit, and the hindcast of out-of-sample forecasts that both maintain."""
