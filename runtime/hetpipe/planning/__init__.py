"""What `hetpipe plan` and `hetpipe run` share: gathering the planner's inputs, and showing its plan. No torch."""

from hetpipe.planning.inputs import job_inputs
from hetpipe.planning.terminal import print_plan

__all__ = ["job_inputs", "print_plan"]
