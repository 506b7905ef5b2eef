"""HetPipe against PyTorch's own options on mixed devices. docs/benchmarks.md has the method."""
