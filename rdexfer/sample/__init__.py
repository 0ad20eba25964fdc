"""A seeded model of a registry that writes deposits, for the demo, the tests and the benchmarks."""

from rdexfer.sample.registry import SampleRegistry

__all__ = ["SampleRegistry"]
