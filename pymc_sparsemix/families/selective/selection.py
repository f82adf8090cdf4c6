"""Add, drop and swap selected features by Metropolis-Hastings, given the partition."""

import math

from pymc_sparsemix.families.selective.evidence import log_posterior, tally_slot
from pymc_sparsemix.families.selective.state import Columns, Prior, Selection
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.numerics.variates import log_uniform, pick
from pymc_sparsemix.sampler.partition import Partition

_ADD, _DROP, _SWAP = range(3)


@helper
def _exchange(selection: Selection, a: int, b: int) -> None:
    """Let two slots change places."""
    order, moments = selection.order, selection.moments
    order[a], order[b] = order[b], order[a]
    for own in moments:
        for j in range(len(own)):
            own[a, j], own[b, j] = own[b, j], own[a, j]
        for j in range(len(own)):
            own[j, a], own[j, b] = own[j, b], own[j, a]


@helper
def _line_up(random: Random, columns: Columns, selection: Selection, partition: Partition) -> None:
    """Bring any feature that is not selected into the next slot."""
    order, slot = selection.order, 1 + selection.size[0]
    place = slot + pick(random.rng, len(order) - slot)
    order[slot], order[place] = order[place], order[slot]
    tally_slot(columns.values, order, partition.allocations, slot, selection.moments)


@helper
def sort_slots(selection: Selection) -> None:
    """Put the selected features, and then the others, in the order of the table."""
    order, size = selection.order, selection.size[0]
    for slot in range(2, len(order)):
        while slot != 1 and slot != 1 + size and order[slot - 1] > order[slot]:
            if slot <= size:
                _exchange(selection, slot - 1, slot)
            else:
                order[slot - 1], order[slot] = order[slot], order[slot - 1]
            slot -= 1


@kernel
def select_features(
    random: Random,
    columns: Columns,
    prior: Prior,
    selection: Selection,
    partition: Partition,
    n_proposals: int,
) -> None:
    """Update the selection, and whether the covariances are equal. Draw the parameters after it."""
    rng, r = random.rng, len(selection.order) - 1
    current = log_posterior(columns, prior, selection)
    for _ in range(n_proposals):
        kind, size = pick(rng, 3), selection.size[0]
        new_size = size + (kind == _ADD) - (kind == _DROP)
        if prior.log_chances[new_size] == -math.inf or (kind == _SWAP and size == r):
            continue
        if kind != _ADD:  # The last slot holds the feature that is to leave.
            _exchange(selection, 1 + pick(rng, size), size)
        if kind != _DROP:
            _line_up(random, columns, selection, partition)
        if kind == _SWAP:
            _exchange(selection, size, size + 1)
        selection.size[0], smaller = new_size, min(size, new_size)
        log_choices = (new_size - size) * math.log((r - smaller) / (smaller + 1))
        proposed = log_posterior(columns, prior, selection)
        if log_uniform(rng) < proposed - current + log_choices:
            current = proposed
        else:
            selection.size[0] = size
            if kind == _SWAP:
                _exchange(selection, size, size + 1)
    sort_slots(selection)

    selection.are_equal[0] ^= 1
    gain = log_posterior(columns, prior, selection) - current
    if rng.random() * (1 + math.exp(-gain)) > 1:
        selection.are_equal[0] ^= 1
