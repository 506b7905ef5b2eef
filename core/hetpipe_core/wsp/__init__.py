"""Wave Synchronous Parallel as pure rules, shared by the runtime, the planner's simulator and the tests.

Read `rules` (what a stage does next), `samples` (who trains on what), then `routes` (how weights reach the servers).
"""
