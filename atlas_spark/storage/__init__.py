"""The Delta tables of a destination, and the saved model within them."""

FORMAT_VERSION = 2
