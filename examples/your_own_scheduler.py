"""Add a function of buffer and gain to the comparison."""

from macgym_lab.comparison import compare


def steady(buffer, gain):
    """Send 2 bits a slot. An illegal rate moves to the nearest legal one."""
    return 2


print(compare("near-far", {"steady": steady}, schemes=["optimal", "tdma-equal", "robust"]))
