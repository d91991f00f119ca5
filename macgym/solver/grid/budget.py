"""What a search may spend: counted work, so that results repeat, or time if the user asks."""

import math
import time

from macgym.support.aliases import renamed_arguments, renamed_attribute

#: The work charged for the fixed cost of one call into compiled code, in state updates.
CALL_WORK = 5_000


class Exhausted(Exception):
    """The work or the time is used up."""


class Budget:
    """`work` counts state updates; `stop_time` is on the monotonic clock."""

    work: float = math.inf
    deadline = renamed_attribute("stop_time")

    @renamed_arguments(deadline="stop_time")
    def __init__(self, work: float = math.inf, stop_time: float = math.inf) -> None:
        self.work, self.stop_time = work, stop_time

    def spend(self, work: float) -> None:
        """Charge some state updates, and raise `Exhausted` if the work or the time is used up."""
        self.work -= work + CALL_WORK
        if self.work < 0 or self.out_of_time:
            raise Exhausted

    @property
    def out_of_time(self) -> bool:
        """Whether `stop_time` has passed."""
        return time.monotonic() > self.stop_time
