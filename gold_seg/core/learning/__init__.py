"""What a gradient step is made of: losses, optimisers, teachers and views."""
