"""From a user's table to validated ragged arrays."""
