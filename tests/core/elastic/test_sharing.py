import random

from hetpipe_core.elastic import Share, shares_to_give


def test_a_higher_priority_takes_all_that_can_be_spared_and_an_equal_one_half():
    holder = {"a": Share(priority=0, held=8, least=2)}
    assert shares_to_give(holder, Share(1, 0, 1)) == {"a": 6}
    assert shares_to_give(holder, Share(1, 0, 1, most=3), free=1) == {"a": 2}
    assert shares_to_give(holder, Share(0, 0, 1)) == {"a": 4}
    assert shares_to_give(holder, Share(-1, 0, 1)) == {}


def test_nothing_is_given_in_vain_or_by_a_job_of_fixed_size():
    assert shares_to_give({"a": Share(0, 8, 2)}, Share(1, 0, 7)) == {}
    assert shares_to_give({"a": Share(0, 8, 2)}, Share(0, 0, 5)) == {}
    assert shares_to_give({"a": Share(0, 8, 8, 8)}, Share(9, 0, 1)) == {}


def test_what_was_given_is_never_asked_back():
    given_in_all = 0
    for seed in range(500):
        draw = random.Random(seed)
        sizes = [draw.randint(1, 12) for _ in range(draw.randint(1, 4))]
        holders = {key: Share(draw.randint(0, 2), size, draw.randint(1, size)) for key, size in enumerate(sizes)}
        waiting = Share(draw.randint(0, 2), 0, draw.randint(1, 4), draw.choice([None, 4, 6]))
        given = shares_to_give(holders, waiting)
        after = {key: share._replace(held=share.held - given.get(key, 0)) for key, share in holders.items()}
        started = waiting._replace(held=sum(given.values()))
        assert all(share.held >= share.least for share in after.values())
        assert started.held == 0 or waiting.least <= started.held <= (waiting.most or started.held)
        assert shares_to_give(after, started) == {}
        assert all(shares_to_give({"new": started}, after[key]) == {} for key in given)
        given_in_all += started.held
    assert given_in_all > 500
