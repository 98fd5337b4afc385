"""How a fit or a run is kept on disk."""
