"""Searches the ways to group cards into workers.

Start with `schedules`, which runs the search without microbatches and then with them. `groupings` is that search. It
begins from `policies` and `seeds`, tries their `neighbours`, and hands the best to `selection`, which ends with
`hill_climbing`.
"""
