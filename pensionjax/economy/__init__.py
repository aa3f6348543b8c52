"""Short rates, assets, mortality, annuities and preferences."""
