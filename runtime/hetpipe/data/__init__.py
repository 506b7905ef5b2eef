"""Turns the task's data into minibatches. Only a worker's first stage loads any.

Start with `minibatch` (what a stage gets) and `feed` (where it gets it). `indexed` and `order` serve map-style data;
`streams`, `groups` and `shards` serve streams and samplers; `loaders` runs either in other processes.
On the coordinator, `facts` compares the workers' data, and `cursor` keeps the job's `position` in it.
The rest are tools: `batches` takes a batch apart, `wire` sends it, `sampling` gives samples to the profiler,
`generators` seeds a data set's own randomness, and `fingerprints` tells samples apart.
"""
