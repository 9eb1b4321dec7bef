"""What one worker does: the loop, its steps, the collectives and the checkpoints."""
