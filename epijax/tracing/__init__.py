"""What makes plain JAX functions fast and safe to cache. It knows nothing of epidemics."""
