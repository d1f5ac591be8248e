"""GOLD in the paper's order: hook, AGOP, adapter, prototypes and teacher. `method` is the paper's step."""
