"""The tables and figures of docs/benchmarks.md, made from the result files."""
