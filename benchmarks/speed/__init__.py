"""Time and memory of whole calls: `make bench`."""
