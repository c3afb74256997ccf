"""What is published, as values and as rows of CSV and JSON."""
