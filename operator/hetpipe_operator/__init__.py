"""The Kubernetes operator. Internal: nothing here is a public interface."""
