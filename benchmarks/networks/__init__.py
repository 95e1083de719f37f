"""The models that benchmarks generate."""
