"""Pure functions from a job and its plan to Kubernetes objects."""
