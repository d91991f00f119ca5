"""What a search may spend: counted work, so that results repeat, or time if the user asks."""

import math
import time
from dataclasses import dataclass

#: The work charged for the fixed cost of one call into compiled code, in state updates.
CALL_WORK = 5_000


class Exhausted(Exception):
    """The work or the time is used up."""


@dataclass
class Budget:
    """`work` counts state updates; `deadline` is on the monotonic clock."""

    work: float = math.inf
    deadline: float = math.inf

    def spend(self, work: float) -> None:
        self.work -= work + CALL_WORK
        if self.work < 0 or self.out_of_time:
            raise Exhausted

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline
