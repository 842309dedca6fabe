"""The trained function: its inputs, and the named networks."""
