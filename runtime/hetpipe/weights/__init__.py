"""Where a model's tensors are, and how a process gets only those that it needs.

Start with `model_tensors`, which stages, the profiler and checkpoints use. The rest, from the bottom up:

- `pages` and `files`: tensors that are mapped from safetensors files, and so take no memory of their own.
- `subclasses`, `identity` and `absent`: changing what a Parameter holds, or taking its values away.
- `origins`, with `keys`, `initializing`, `constructors` and `filling`: where each tensor's values come from.
- `precision` and `packed`: `frozenPrecision`.
- `sources`: frozen weights that a checkpoint need not store.
"""
