"""Fetching benchmarks and their models into the data folder."""
