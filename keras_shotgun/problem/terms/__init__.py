"""What may be added to an equation, one file each."""
