"""From the costs and limits that a user writes to smooth terms, whose numbers are data."""
