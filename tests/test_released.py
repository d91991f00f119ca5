"""Every module, name, argument and default that was released is still there."""

import importlib
import inspect
import json
import pickle
import re

import pytest

import agents
import macgym
from tests.helpers import DATA

RELEASED = json.loads((DATA / "released_names.json").read_text())


def spelled(function):
    """Its parameters as the list has them, under their released names."""
    function = getattr(function, "py_func", function)
    old = {
        new: name
        for part in (function, function.__init__, function.__new__)
        for name, new in getattr(part, "released_keywords", {}).items()
    }
    return {
        old.get(name, name): parameter
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_and_arguments_remain(module):
    for name, signature in RELEASED[module].items():
        found = importlib.import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
        if signature is None:
            continue
        now = spelled(found)
        order = list(now)
        for place, entry in enumerate(re.findall(r"(?:'[^']*'|\(.*?\)|\S)+", signature)):
            parameter, _, default = entry.partition("=")
            if parameter.startswith("*"):
                parameter = parameter[1:]
            else:
                assert order[place] == parameter, name
            kept = now.pop(parameter)
            assert not default or repr(kept.default) == default, (name, parameter)
        assert [new for new, each in now.items() if each.default is each.empty] == [], name


def test_an_old_path_is_the_same_module():
    assert importlib.import_module("macgym.states") is macgym.scheduling.states
    assert agents.training is agents.loops.training
    assert pickle.loads(b"cmacgym.traffic\nPath\n.") is macgym.sources.paths.SamplePath
    with pytest.raises(AttributeError):
        macgym.no_such_module  # noqa: B018


def test_renamed_arguments_keep_their_released_names():
    from macgym.solver.budget import Budget
    from macgym.traffic import sample_paths

    scenario = macgym.Scenario.load("twins")
    old, new, other = (
        sample_paths(scenario, 50, **choice)[0].arrivals.tolist()
        for choice in ({"purpose": 3}, {"sample_set": 3}, {})
    )
    assert old == new != other
    assert Budget(deadline=5.0).deadline == Budget(stop_time=5.0).stop_time == 5.0
