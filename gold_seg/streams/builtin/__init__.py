"""Procedural stand-ins for the benchmarks: a street with exact labels, and small pictures of road signs."""
