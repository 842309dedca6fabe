"""The pooled network: one small network for all the elements of a set, and sums of its results."""
