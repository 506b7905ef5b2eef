"""Turns the task's data into minibatches. Only a worker's first stage loads any.

Start with `minibatch` (what a stage gets) and `feed` (where it gets it). `indexed` and `order` serve map-style data.
`streams`, `groups` and `shards` serve streams and samplers. `loaders` and `transfer` run either in other processes.
`facts` and `stream_trials` examine the data before training, and the coordinator's `cursor` keeps the job's `position`.
The rest are tools: `batches` takes a batch apart, `wire` and `classes` send it on, `sampling` serves the profiler,
`generators` seeds a data set's own randomness, and `fingerprints` tells samples apart.
"""
