"""What losses and slow cards cost a job under `hetpipe run`, on emulated cards."""
