"""Messages between the processes of one attempt, over torch.distributed."""
