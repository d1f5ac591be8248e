"""The default method, `gold`: GOLD with a gate, corrected statistics and a closed-form step added to it."""
