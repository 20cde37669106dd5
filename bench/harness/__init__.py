"""What the measures share: processes, the workload, our parties, and the results."""
