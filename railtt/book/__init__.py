"""The Jupyter Book: its build, and the code that its chapters import."""

from railtt.book.build import BuildError, build_book

__all__ = ["BuildError", "build_book"]
