"""The groupings that differ from a given one by a small change."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain, combinations, zip_longest

from hetpipe_core.planner.cost.pipeline import Grouping, pattern
from hetpipe_core.planner.inputs.problem import Problem

Pipeline = tuple[int, ...]
Change = tuple[tuple[Pipeline, ...], tuple[Pipeline, ...]]
"""Workers that go, and workers that come."""


def neighbours(problem: Problem, grouping: Grouping) -> Iterator[Grouping]:
    """Each change is first made to all alike workers, since the slowest sets the pace, and then to one of them."""
    classes: dict[object, list[Pipeline]] = {}
    for worker in grouping:
        classes.setdefault(pattern(problem, worker), []).append(worker)
    spare = Counter(problem.devices) - Counter(chain.from_iterable(grouping))
    alike = list(classes.values())
    streams = [_within_a_worker(workers) for workers in alike]
    streams += [_between_workers(first, second) for first, second in combinations(alike, 2)]
    streams += [_between_workers(workers[::2], workers[1::2]) for workers in alike if len(workers) > 1]
    streams += [
        _with_spare_cards(workers, devices) for devices in _spare_kinds(problem, grouping, spare) for workers in alike
    ]
    for changes in chain.from_iterable(zip_longest(*streams, fillvalue=[])):
        for applied in (changes, changes[:1], changes[-1:]) if len(changes) > 1 else (changes,) if changes else ():
            workers = Counter(grouping)
            for gone, come in applied:
                workers.subtract(gone)
                workers.update(worker for worker in come if worker)
            yield tuple(sorted(workers.elements()))


def _spare_kinds(problem: Problem, grouping: Grouping, spare: Counter[int]) -> list[list[int]]:
    """Unused devices by card, those on the job's nodes apart from the others."""
    used = {problem.pools[pool].node for worker in grouping for pool in worker}
    kinds: dict[object, list[int]] = {}
    for device in spare.elements():
        pool = problem.pools[device]
        kinds.setdefault((pool.card, pool.node in used, problem.node_links[pool.node]), []).append(device)
    return list(kinds.values())


def _within_a_worker(workers: list[Pipeline]) -> Iterator[list[Change]]:
    """Leave out a worker or a card, split a pipeline, or change its order."""
    length = len(workers[0])
    yield [((w,), ()) for w in workers]
    for at in range(length if length > 1 else 0):
        yield [((w,), (w[:at] + w[at + 1 :],)) for w in workers]
        yield [((w,), (w[:at], w[at:]) if at else (w[::-1],)) for w in workers]
        if at:
            yield [((w,), (w[at:] + w[:at],)) for w in workers]
    for first, second in sorted(combinations(range(length), 2), key=lambda pair: pair[1] - pair[0]):
        yield [((w,), (_put(_put(w, first, w[second]), second, w[first]),)) for w in workers]


def _between_workers(ones: list[Pipeline], others: list[Pipeline]) -> Iterator[list[Change]]:
    """Join two workers, hand a card from one to the other, or swap two cards."""
    pairs = list(zip(ones, others, strict=False))
    for turned in (pairs, [(b, a) for a, b in pairs]):
        yield [((a, b), (a + b,)) for a, b in turned]
    for turned in (pairs, [(b, a) for a, b in pairs]):
        for source in range(len(turned[0][0])):
            for target in range(len(turned[0][1]) + 1):
                yield [
                    ((a, b), (a[:source] + a[source + 1 :], (*b[:target], a[source], *b[target:]))) for a, b in turned
                ]
    for source in range(len(ones[0])):
        for target in range(len(others[0])):
            yield [((a, b), (_put(a, source, b[target]), _put(b, target, a[source]))) for a, b in pairs]


def _with_spare_cards(workers: list[Pipeline], devices: list[int]) -> Iterator[list[Change]]:
    """Unused cards become workers, join a pipeline, or replace one of its cards."""
    length = len(workers[0])
    for size in sorted({1, length}):
        yield [((), (tuple(devices[at : at + size]),)) for at in range(0, len(devices) - size + 1, size)]
    pairs = list(zip(workers, devices, strict=False))
    for at in range(length + 1):
        yield [((w,), ((*w[:at], device, *w[at:]),)) for w, device in pairs]
        if at < length:
            yield [((w,), (_put(w, at, device),)) for w, device in pairs]


def _put(worker: Pipeline, at: int, device: int) -> Pipeline:
    return (*worker[:at], device, *worker[at + 1 :])
