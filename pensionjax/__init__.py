"""How a pension saver should invest, contribute and annuitise, in JAX."""
