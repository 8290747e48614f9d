"""The asv suite. It imports nothing from its parent, which asv does not put on the path."""
