"""Cells as numbers, times and labels, in the ways that people write them."""
