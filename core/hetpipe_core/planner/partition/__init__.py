"""Decides where a worker's cards cut the model, and how large its minibatch is.

Start with `partitioner`. It takes quick cuts from `dynamic_programme` through `cut_cache`, and final ones from
`cp_sat`. `card_order` and `batch_sizes` make the two other choices within a worker.
"""
