"""How a model is loaded, and how it shows its features and classifier to a method."""
