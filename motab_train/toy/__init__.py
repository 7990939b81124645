"""A reasoning task with its own tiny teacher and student, which needs no download."""

from motab_train.toy.cache import resolve

__all__ = ["resolve"]
