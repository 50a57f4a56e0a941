"""What is known about an iterate to first order: its dynamics, its limits, and how large things are."""
