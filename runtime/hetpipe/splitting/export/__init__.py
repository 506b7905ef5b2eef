"""Records a model and its loss as a flat graph, or refuses what recording would change.

Start with `capture`, which makes a `trace`. `guards` says which other batches a trace is right for. `hazards` and
`python_state` watch for code that a graph cannot repeat.
"""
