"""Speed and memory benchmarks. See docs/performance.md."""
