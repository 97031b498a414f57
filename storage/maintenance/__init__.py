"""Keeps the store small and current: compaction, removal of merged files, and format migration."""
