"""When a run ends, and what its estimate is."""
