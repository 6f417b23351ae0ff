"""Stable tags for the classes that a saved model is made of, so that a class can be renamed or moved freely."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from typing_extensions import dataclass_transform

T = TypeVar("T")

CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}


@dataclass_transform(frozen_default=True)
def stored(tag: str) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass that can be saved. The tag and the fields' names are part of the format.

    A field may hold numbers, text, arrays, Arrow data, other stored classes, and tuples or dicts of those.
    """

    def declare(cls: type[T]) -> type[T]:
        if tag in CLASSES and repr(CLASSES[tag]) != repr(cls):  # a notebook may reload a module
            raise TypeError(f'{cls} cannot have the tag "{tag}", which belongs to {CLASSES[tag]}. Choose another.')
        CLASSES[tag], TAGS[cls] = cls, tag
        return dataclass(frozen=True)(cls)

    return declare
