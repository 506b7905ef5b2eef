"""Predicts how fast a given arrangement of workers trains.

Read `pipeline` (one worker), `servers` (the exchange), `simulator`, then `wave_time`, which joins them.
"""
