from hetpipe.emulation import pace


class Clock:
    """Stands in for the time module. Every sleep is late by `lag`."""

    def __init__(self, lag):
        self.wall, self.cpu, self.sleeps, self.lag = 100.0, 0.0, 0, lag

    def monotonic(self):
        return self.wall

    def thread_time(self):
        return self.cpu

    def sleep(self, seconds):
        self.wall += seconds + self.lag
        self.sleeps += 1

    def work(self, seconds):
        self.wall += seconds
        self.cpu += seconds


def test_deferred_work_is_slept_off_in_one_piece(monkeypatch):
    monkeypatch.setattr(pace, "time", clock := Clock(lag=0))
    device = pace.Pace(5)
    clock.work(1)
    device.defer()
    assert (device.now(), clock.wall) == (105, 101)
    clock.work(2)
    device.settle()
    assert (device.now(), clock.wall, clock.sleeps) == (115, 115, 1)


def test_late_wakings_do_not_add_up(monkeypatch):
    monkeypatch.setattr(pace, "time", clock := Clock(lag=0.25))
    device = pace.Pace(3)
    for _ in range(10):
        with device:
            clock.work(1)
    assert clock.wall == 130.25


def test_a_real_device_never_sleeps(monkeypatch):
    monkeypatch.setattr(pace, "time", clock := Clock(lag=1))
    with pace.Pace(1):
        clock.cpu += 4  # several threads
    assert clock.sleeps == 0
