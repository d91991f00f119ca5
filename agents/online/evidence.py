"""How well each kind of source explains a series of labels, and where its statistics changed.

Evidence is the log of the chance of the series when every row of chances has Jeffreys's prior
(Krichevsky and Trofimov's estimator). A model with more rows pays for learning them, so the
evidence of any two can be compared as it is.
"""

import math

import numpy as np

from macgym.support.arrays import Floats, Ints, compiled

#: A change must be this much likelier than none, in nats, after allowing for not knowing where.
_CONVINCING = 6.0
_LEAST_BEFORE, _LEAST_AFTER = 64, 8


@compiled
def _running_evidence(rows: Ints, labels: Ints, levels: int) -> Floats:
    """The evidence of each prefix, when each label is drawn from the chances of its row."""
    counts = np.full((rows.max() + 1, levels), 0.5)
    totals, evidence = counts.sum(axis=1), np.zeros(len(labels) + 1)
    for slot in range(len(labels)):
        row, label = rows[slot], labels[slot]
        evidence[slot + 1] = evidence[slot] + math.log(counts[row, label] / totals[row])
        counts[row, label] += 1
        totals[row] += 1
    return evidence


def evidence(rows: Ints, labels: Ints) -> float:
    """The evidence of some labels, each drawn from the chances of its row."""
    return float(_running_evidence(rows, labels, int(labels.max()) + 1)[-1])


def last_change(labels: Ints, doubt: float = 1.0) -> int:
    """The slot from which the labels follow other statistics than before, or 0 if none does.

    Each side may be independent draws or a chain, so that a long fade is not taken for a change.
    `doubt` multiplies the evidence that is asked for.
    """
    slots, levels = len(labels), int(labels.max()) + 1
    if levels == 1 or slots <= _LEAST_AFTER:
        return 0
    (loose, chained), backwards = (
        [
            _running_evidence(rows, series, levels)
            for rows in (np.zeros_like(series), np.append(levels, series[:-1]))
        ]
        for series in (labels, labels[::-1].copy())
    )
    before, after = np.maximum(loose, chained), np.maximum(*backwards)[::-1]
    # Any switch passes for a chain that moved once, so a long past without memory rules that out.
    forgetful = (loose >= chained) & (np.arange(slots + 1) >= max(slots / 2, _LEAST_BEFORE))
    gained = before + after - np.where(forgetful, loose[-1], max(before[-1], after[0]))
    slot = int(gained[:-_LEAST_AFTER].argmax())
    return slot if gained[slot] > doubt * (_CONVINCING + math.log(slots)) else 0
