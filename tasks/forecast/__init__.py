"""The forecast stage: check the inputs, refit, forecast and publish."""
