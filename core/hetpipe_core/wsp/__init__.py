"""Wave Synchronous Parallel as pure rules, shared by the runtime, the planner's simulator and the tests.

Read `rules` (what a stage does next), `samples` (who trains on what), `routes` (how weights reach the servers),
then `merge` (how the servers combine them).

As members come and go, `generations` says who trains, `narrowing` fits the plan to them, and `speeds` finds slow ones.
"""
