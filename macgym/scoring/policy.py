"""Scoring any policy by playing it in the environment that it was trained on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from macgym import limits, solver
from macgym.envs.problem import TerminalProblem
from macgym.errors import InputError, LimitError, require_count
from macgym.law import Law
from macgym.scenario import Scenario, ScenarioLike
from macgym.scoring import yardsticks
from macgym.scoring.evaluation import DEFAULT_SLOTS, Evaluation
from macgym.scoring.long_run import long_run_power, warm_up_slots
from macgym.scoring.players import FunctionPlayer, ModelPlayer, check_fit, is_own_model, model_of
from macgym.scoring.stacks import Stack
from macgym.solver.solution import relative_gap

#: Mixed into the seed, so that a score meets other draws than training with the same seed did.
_SCORING_DRAWS = 20


@dataclass(frozen=True)
class Score:
    """What one terminal's policy spends in the long run, without the terminal's weight.

    A figure that cannot be had is None, and an interval that cannot be given is inf.

    Attributes:
        power: The average transmit power.
        ci95: The half-width of its 95% interval.
        optimum: The terminal's least power under the environment's law, as `optimum_kind` says.
        gap: `power / optimum - 1`.
        optimum_kind: "grid" for discrete actions and "real" for continuous ones. On replay it is
            "replayed": what the model's best scheduler spends on the traces, which is no bound.
        slots: How many slots were counted.
        lower_bound: Without an optimum, or on traces: the least power along one path, for a
            scheduler that knows the future.
        lower_bound_ci95: Its interval.
        dd: Without an optimum, or on traces: the power of DD along that path.
        dd_ci95: Its interval.
        note: Why there is no optimum.
        terminal: Which terminal it is, counted from 0.
        traces: "replay" or "raw" if the environment played the traces in order, or else "".
        scenario: The environment's scenario.
        law: The environment's law.
    """

    power: float
    ci95: float
    optimum: float | None
    gap: float | None
    optimum_kind: str | None
    slots: int
    lower_bound: float | None
    lower_bound_ci95: float
    dd: float | None
    dd_ci95: float
    note: str
    terminal: int
    traces: str
    scenario: Scenario = field(repr=False, compare=False)
    law: Law = field(repr=False, compare=False)

    @property
    def bound_gap(self) -> float | None:
        """`power / lower_bound - 1`."""
        return None if self.lower_bound is None else relative_gap(self.power, self.lower_bound)

    @property
    def dd_gap(self) -> float | None:
        """`power / dd - 1`."""
        return None if self.dd is None else relative_gap(self.power, self.dd)

    def __str__(self) -> str:
        kinds = {"grid": "the grid's optimum", "real": "the real-rate optimum"}
        rivals = {
            kinds.get(self.optimum_kind or "", "the model's optimum replayed"): self.optimum,
            "the clairvoyant bound": self.lower_bound,
            "tuned DD": self.dd,
        }
        parts = [f"power {self.power:.5g}" + (f" ± {self.ci95:.2g}" * math.isfinite(self.ci95))]
        parts += [
            f"{relative_gap(self.power, power):+.2%} from {name}, {power:.5g}"
            for name, power in rivals.items()
            if power is not None
        ]
        return "; ".join(parts)


def score(
    policy: Any, env: Any, slots: int = DEFAULT_SLOTS, seed: int = 0, *, deterministic: bool = True
) -> Score:
    """Play a policy in its own environment, and compare its true power with the optimum.

    The power is read beneath all wrappers, whatever they do to the reward. Time limits are lifted
    and the first slots are not counted, so episodes do not bias it. Normalisation statistics stay
    as they were. The environment is left at the start of an episode.

    Args:
        policy: A function from observation to action, or anything with Stable-Baselines3's
            `predict`, masks and recurrent state included.
        env: `macgym/Terminal-v0` with the wrappers of training: single, vector or a `VecEnv`.
        slots: How many to count, over all copies.
        seed: Calls with one seed and one number of copies share their draws.
        deterministic: Passed on to `predict`.

    Returns:
        The `Score`.

    Raises:
        InputError: If the policy does not fit the environment, gives no action, or sees the
            episode's clock, or if the copies are not all the same terminal under the same law.
    """
    limits.check_slots(slots, 1)
    require_count("seed", seed, least=0)
    model, stack = model_of(policy), Stack(env)
    with stack:
        problem = stack.problem
        if any("TimeAwareObservation" in each.layer_names for each in stack.found):
            raise InputError(
                "a policy that sees the episode's clock can leave bits for after its end, so it "
                "has no long-run power. Train without TimeAwareObservation."
            )
        player = _player(policy, model, stack, deterministic)
        act = player.one if stack.single else player.many
        counted = -(-slots // stack.count)
        warm_up = warm_up_slots(problem.terminal, counted)
        first = int(np.random.SeedSequence([seed, _SCORING_DRAWS]).generate_state(1)[0] >> 1)
        observations, ended = stack.reset(first), True
        for _ in range(warm_up + counted):
            observations, ended = stack.step(act(observations, ended))
        played = stack.played()
        stack.reset()
    best, note = None, "no optimum is known for unrounded traces" if problem.raw else ""
    try:
        best = None if problem.raw else yardsticks.best_for(problem)
    except LimitError as error:
        note = f"past the solver's limits: {error}"
    return _compared(problem, *long_run_power(problem, played, warm_up, best), best, note, seed)


def total_of(scenario: ScenarioLike, scores: Sequence[Score]) -> Evaluation:
    """All terminals' scores as one weighted sum-power.

    Args:
        scenario: What they were scored on.
        scores: One for each terminal, in any order.

    Returns:
        The `Evaluation`. Its interval is the sum of theirs, since they may share a seed. An
        environment lets no bit be late, and terminals under one law cause no outage.

    Raises:
        InputError: If a terminal is missing, or the scores differ in scenario or law.
    """
    scenario, ordered = Scenario.load(scenario), sorted(scores, key=lambda each: each.terminal)
    if (given := [each.terminal for each in ordered]) != list(range(len(scenario))):
        raise InputError(
            f"{scenario.name} needs a score for each of its terminals, not for {given}"
        )
    for each in ordered:
        if not each.scenario.resembles(scenario):
            raise InputError(f"terminal {each.terminal} was scored on another scenario")
        if each.law.to_dict() != ordered[0].law.to_dict() or each.traces != ordered[0].traces:
            raise InputError("the terminals were scored under different laws, or on unlike draws")
    weights = np.array([terminal.weight for terminal in scenario.terminals])
    powers = weights * [each.power for each in ordered]
    return Evaluation(
        float(powers.sum()),
        tuple(powers.tolist()),
        exact=False,
        ci95=float(weights @ [each.ci95 for each in ordered]),
        slots=min(each.slots for each in ordered),
    )


def _player(
    policy: Any, model: Any, stack: Stack, deterministic: bool
) -> FunctionPlayer | ModelPlayer:
    if model is None:
        return FunctionPlayer(policy, stack.action_space, not stack.single)
    if hasattr(type(stack.env), "policy_of"):  # The environment of macgym's own deep agents.
        return FunctionPlayer(stack.env.policy_of(model), stack.action_space, batched=True)
    if is_own_model(model):
        raise InputError(
            "macgym trained this model, with masks and actions that env lacks. Score it in "
            "agents.training_env(run_folder, terminal), or give agents.load_run(run_folder)"
            ".schedulers to macgym.evaluate."
        )
    check_fit(model, stack)
    return ModelPlayer(model, stack, deterministic)


def _compared(
    problem: TerminalProblem,
    power: float,
    ci95: float,
    slots: int,
    best: "solver.Response | solver.RealResponse | None",
    note: str,
    seed: int,
) -> Score:
    optimum = best.power if best else None
    kind = None if best is None else "real" if problem.continuous else "grid"
    bound = dd = yardsticks.Figure()
    if best is None or problem.replay_length:
        path = yardsticks.scoring_path(problem, seed)
        bound, dd = yardsticks.clairvoyant(problem, path), yardsticks.tuned_dd(problem, path, seed)
        if best:
            optimum, kind = yardsticks.along(problem, best.scheduler, path).power, "replayed"
    return Score(
        power,
        ci95,
        optimum,
        None if optimum is None else relative_gap(power, optimum),
        kind,
        slots,
        *bound,
        *dd,
        note,
        problem.index,
        "raw" if problem.raw else "replay" if problem.replay_length else "",
        problem.scenario,
        problem.law,
    )
