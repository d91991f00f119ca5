"""From the slots that an environment played to a long-run power and its interval."""

import numpy as np

from macgym.envs.problem import TerminalProblem
from macgym.errors import InputError
from macgym.scenario import Terminal
from macgym.scoring.intervals import mean_interval
from macgym.scoring.probe import Played
from macgym.scoring.uncertainty import memory_slots, unmet_power, widened
from macgym.solver import RealResponse, Response
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Bools, Floats, Ints


def settling_slots(terminal: Terminal) -> int:
    """The slots after a reset in which the buffer, or a stack of frames, may still be filling."""
    return 20 + 8 * terminal.deadline + terminal.arrivals.repeats


def warm_up_slots(terminal: Terminal, counted: int) -> int:
    """The slots to leave out at the start. A policy may remember, so a long run can spare more."""
    return settling_slots(terminal) + min(max(counted // 20, 30), 2000)


def long_run_power(
    problem: TerminalProblem, played: Played, warm_up: int, best: Response | RealResponse | None
) -> tuple[float, float, int]:
    """The power, the half-width of its 95% interval, and the slots counted.

    Raises:
        InputError: If a wrapper ended the episodes too soon for the buffer to settle.
    """
    terminal, settling = problem.terminal, settling_slots(problem.terminal)
    counted = played.ages >= settling
    counted[:, :warm_up] = False
    if counted.sum() < counted[:, warm_up:].size / 4 or not counted.any():
        raise InputError(
            f"a wrapper ends the episodes after {played.ages.max() + 1} slots or fewer, and the "
            f"long run needs {2 * settling}. End them with Gymnasium's TimeLimit, which is lifted."
        )
    memory, slots = memory_slots(terminal), int(counted.sum())
    if problem.replay_length:
        return (*_on_traces(problem, played.powers[counted], played.rows[counted], memory), slots)
    arrivals = terminal.arrivals.values[terminal.arrivals.index_of(played.arrivals)]
    path, rates = SamplePath(arrivals.ravel(), played.gains.ravel()), played.rates.ravel()
    flushed, candidates = _flushed(path, rates, played.ages.ravel()), [played.powers]
    if isinstance(best, RealResponse):
        luck = best.scheduler.control(terminal, path, flushed)
        candidates.append(played.powers - luck.reshape(counted.shape))
    elif best and problem.regret:
        candidates.append(best.power + played.regrets)
    series = [_select(each, counted) for each in candidates]
    widths = [mean_interval(each, memory) for each in series]
    # A control can cancel all that was seen, and says nothing of a mistake in an unseen state.
    widths[1:] = [float(np.hypot(each, 3 * series[0].max() / slots)) for each in widths[1:]]
    chosen = int(np.argmin(widths))
    power = float(series[chosen].mean())
    unmet = unmet_power(terminal, problem.index, problem.law, path, flushed)
    return power, widened(power, widths[chosen], unmet), slots


def _select(values: Floats, counted: Bools) -> Floats:
    """The counted values, still a row for each copy if the copies have equally many."""
    even = np.ptp(counted.sum(axis=1)) == 0
    return values[counted].reshape(len(values) if even else 1, -1)


def _flushed(path: SamplePath, rates: Floats, ages: Ints) -> Floats:
    """The rates of one long path, in which each episode's last slot empties the buffer."""
    starts = np.flatnonzero(ages == 0)
    flushed = rates.copy()
    flushed[starts - 1] += np.roll(np.add.reduceat(path.arrivals - rates, starts), 1)
    return flushed


def _on_traces(
    problem: TerminalProblem, powers: Floats, rows: Ints, memory: float
) -> tuple[float, float]:
    """Each row of the longest trace counts once, however many copies and laps have met it."""
    periods = [len(source.series) for source in problem.sources if len(source.series)]
    width = mean_interval(powers, memory, periods, rows)
    places = rows % max(periods) if periods else np.arange(len(rows))
    visits = np.bincount(places)
    power = float(np.mean(np.bincount(places, powers)[visits > 0] / visits[visits > 0]))
    return power, widened(power, width, 0.0)
