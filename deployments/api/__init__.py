"""The read-only HTTP API. `app` runs in the web server, and `answers` in a process of its own."""
