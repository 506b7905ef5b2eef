"""The job, GPUs, profile and plan as typed values. Internal: nothing here is a public interface."""
