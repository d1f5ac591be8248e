"""`gold` for a classifier."""
