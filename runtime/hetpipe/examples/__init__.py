"""Tasks on real data, to try HetPipe with and to copy from."""
