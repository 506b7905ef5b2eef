"""Searches the ways to group cards into workers.

Start with `groupings`. It begins from `policies` and `seeds`, tries their `neighbours`, and hands the best to
`selection`, which applies `refinement`.
"""
