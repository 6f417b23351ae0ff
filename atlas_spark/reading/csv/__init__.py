"""Delimited text files: their compression, encoding, separator, header and quoting."""
