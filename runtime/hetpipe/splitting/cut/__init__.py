"""Divides a traced model into layers, and writes the code for a run of them.

Read `liveness` (where a cut is legal), `layers`, `segments`, then `division`, which joins them. `splitter` offers
this division and the one into blocks.
"""
