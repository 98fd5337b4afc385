"""A fit's check of itself: where the data differ from what the model expects."""
