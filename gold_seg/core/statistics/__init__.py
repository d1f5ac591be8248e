"""Normalisation statistics that follow the stream."""
