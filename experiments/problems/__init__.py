"""Equations with known solutions that the defaults were not shaped on."""
