"""Weather as the models see it: observations and corrected forecasts on a grid, with gaps estimated."""
