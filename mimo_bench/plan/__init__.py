"""From checked parameters to the series that a run will measure."""
