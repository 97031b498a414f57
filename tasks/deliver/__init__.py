"""The delivery stages: send the forecasts that count to the desk's folders, servers and web services."""
