"""rdexfer beside the tools that people use today. docs/performance.md has the method and the figures."""
