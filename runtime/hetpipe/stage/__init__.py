"""The process that trains one stage of one worker."""
