"""Predicts how fast a given layout of workers trains.

Read `timing` (closed forms for one pipeline), `pipeline` (one worker), `simulator`, `servers` (the exchange), then
`wave_time`, which joins them.
"""
