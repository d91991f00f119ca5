"""Reading one column of measurements from a file, in whatever form it was saved."""

from macgym.traces.reader import Readings, read_trace

__all__ = ["Readings", "read_trace"]
