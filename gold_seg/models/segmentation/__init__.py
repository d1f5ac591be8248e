"""How a segmentor shows its features and classifier."""
