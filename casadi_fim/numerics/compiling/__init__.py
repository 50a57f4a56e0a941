"""From CasADi functions to loaded libraries."""
