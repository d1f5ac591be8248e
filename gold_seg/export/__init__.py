"""A model out: as a checkpoint or as a graph."""
