"""What users get back: fits, impacts, tests, reports and plots."""
