"""The time that devices lose by waiting for each other when their passes do not always take equally long."""

import math
from collections.abc import Collection


def lost_to_jitter(periods: Collection[float], deviation: float, slack: float) -> float:
    """What is added to the longest of these mean periods, if each varies with this standard deviation.

    A device may get `slack` seconds ahead of another before it waits. With no slack, each round takes the largest of
    n normal draws. With much, the devices are random walks in a band, and lose deviation² / (2 x slack) times the
    harmonic number of n - 1. The two are blended, and a quicker device counts as part of one.
    """
    if not deviation or len(periods) < 2:
        return 0.0
    longest, of_a_pair = max(periods), _among_equals(2, deviation, slack)
    leads = ((longest - period) / of_a_pair for period in periods)
    rivals = sum(lead / math.expm1(lead) if lead else 1.0 for lead in leads if lead < 20)
    return _among_equals(rivals, deviation, slack) if rivals > 2 else (rivals - 1) * of_a_pair


def _among_equals(count: float, deviation: float, slack: float) -> float:
    largest_draw: float = 0.78 * math.log(count) ** 0.8  # within 4% of its expected value, from 2 to 1,024 draws
    harmonic_number = math.log(count - 0.5) + 0.58
    return deviation / (1 / largest_draw + 2 * max(slack, 0.0) / deviation / harmonic_number)
