"""Imported by the fork server, so that a new replica of torchft starts as quickly as a new stage."""

from contextlib import suppress

from benchmarks.testbed.peers.algorithms import from_torchft

with suppress(ImportError):
    from_torchft("ddp")
