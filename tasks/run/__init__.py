"""What all stages of a run share: its sites, its deadline, its results and its worker processes."""
