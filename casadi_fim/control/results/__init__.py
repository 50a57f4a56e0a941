"""What is worked out from the best iterate, for the user."""
