"""The alert stages: check for faults, store them as alerts, and send notifications."""
