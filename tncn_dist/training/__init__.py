"""The training loop and its parts. It also runs in a plain process."""
