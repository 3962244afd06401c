"""The papers, the demo and the one-file fit. Each computes through the public API alone, so each is also an example."""
