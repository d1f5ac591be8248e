"""The work behind the commands that are no run: each takes a model and frames, and writes one file."""
