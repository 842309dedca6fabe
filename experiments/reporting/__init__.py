"""Turns the CSV files in results/ into tables and plots."""
