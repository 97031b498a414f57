"""The `sql` source. It runs a user's query on PostgreSQL, SQLite or DuckDB, and never writes."""
