"""Files that are written from the code: `make generate`."""
