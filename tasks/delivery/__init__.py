"""What the deliver step uses: which forecasts stand, which are owed, their files, and the receivers."""
