"""Supervises an elastic attempt once it trains. The policy in `hetpipe_core.elastic` chooses its members.

Read `observation` (what a reconcile sees), then `rosters`, which stores and sends a change of members. `joiners` and
`leavers` make the pods follow it. `losses` and `resizing` ask the policy, `probes` measures new kinds of card for it,
and `display` shows the result.
"""
