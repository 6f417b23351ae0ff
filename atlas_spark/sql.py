"""Escapes user-supplied names and values for Spark SQL, so that they are never parsed as SQL."""

from collections.abc import Iterable


def identifier(name: str) -> str:
    """Quote a name as a Spark SQL identifier."""
    return "`" + name.replace("`", "``") + "`"


def among(column: str, texts: Iterable[str]) -> str:
    """Return the SQL condition that `column` equals one of `texts`.

    The texts are written in hex, so that no quoting rule or variable substitution applies.
    """
    literals = (f"cast(X'{text.encode().hex()}' as string)" for text in sorted(texts))
    return f"{column} in ({', '.join(literals)})"
