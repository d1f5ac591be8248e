"""One file a method. `base` has what they share, and `registry` finds them by name."""
