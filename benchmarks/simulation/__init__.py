"""A quick simulation of WSP's learning in one process, with the runtime's rule and codec, and DDP as the peer.

Read `tasks` (what is trained), `lockstep` (one run), `runs` (the records and the learning rates), then `tables`.
"""
