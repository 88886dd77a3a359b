"""Parts of the benchmarks: workloads, contenders, and the interleaved measurement."""
