"""The ``railtt`` command line, with one module per command.

Every invocation imports all the command modules, so they import slow dependencies lazily.
"""
