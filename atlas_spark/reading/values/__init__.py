"""Parsers for the numbers, times and labels in cells, in the many ways that people write them."""
