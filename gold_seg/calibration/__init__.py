"""What is learnt from source frames beforehand, and its files."""
