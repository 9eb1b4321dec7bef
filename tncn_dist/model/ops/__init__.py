"""The operators that TNCN is made of. Each states its equation, and holds its tuning."""
