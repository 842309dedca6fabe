"""The kinds of condition on a domain's surface, one file each."""
