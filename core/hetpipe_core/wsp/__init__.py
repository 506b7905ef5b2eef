"""Wave Synchronous Parallel as pure rules, shared by the runtime, the planner's simulator and the tests.

Read `rules` (what a stage does next), `samples` (who trains on what), `routes` (how weights reach the servers),
then `merge` (how the servers combine them).
"""
