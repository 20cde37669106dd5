"""One module a measure. Each has `measure(effort) -> Result`."""
