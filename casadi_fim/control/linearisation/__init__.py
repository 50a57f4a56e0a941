"""What is known about an iterate to first order: its dynamics, its constraints, and how large things are."""
