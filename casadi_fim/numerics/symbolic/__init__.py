"""Looking into CasADi's expression graphs, and mending what would go wrong in them."""
