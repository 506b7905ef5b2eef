"""The one kind of error that is shown without a traceback."""


class HetPipeError(Exception):
    """Something the user can mend. The message says what was wrong, where, and what to do."""
