"""What users store: scenario files and run folders, in every released format."""
