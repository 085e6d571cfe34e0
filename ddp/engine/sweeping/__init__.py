"""The default method: rounds of many paths and probes, each followed by a sweep."""
