"""Everything that reads what older releases stored."""
