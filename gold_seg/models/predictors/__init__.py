"""A model with its preprocessing, loaded from settings: frames in, class ids out."""
