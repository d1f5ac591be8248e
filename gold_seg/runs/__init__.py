"""The run loop and what it measures and stores."""
