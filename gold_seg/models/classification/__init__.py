"""Image classifiers, and how they show their features."""
