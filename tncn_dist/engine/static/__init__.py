"""The static step: its fixed buffers, its recording, and the guard that checks a replay."""
