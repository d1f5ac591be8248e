"""Grids of runs, their tables and plots, and the probes of the paper's studies."""
