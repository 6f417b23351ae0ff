"""Reads delimited text files, handling their compression, encoding, separator, header and quoting."""
