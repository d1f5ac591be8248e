"""Label files, palettes and id tables."""
