"""GOLD's subspace: the adapter, and the AGOP that keeps its basis current."""
