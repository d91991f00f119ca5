"""The tabular agents, which learn in one unbroken run."""

from agents.tabular.base import TabularAgent
from agents.tabular.plug_in import PlugIn
from agents.tabular.post_decision import PostDecision
from agents.tabular.q_learning import QLearning

TABULAR: dict[str, type[TabularAgent]] = {
    "q-learning": QLearning,
    "post-decision": PostDecision,
    "plug-in": PlugIn,
}
