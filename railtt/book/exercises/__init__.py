"""Test cases for the exercises, in one module for each chapter.

Each function of such a module takes a student's function and yields its cases.
"""

from railtt.book.exercises.marking import Case, check_answer, grade_answer

__all__ = ["Case", "check_answer", "grade_answer"]
