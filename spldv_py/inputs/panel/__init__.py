"""What has a time dimension: periods, unit-level terms, adoption histories and risk sets."""
