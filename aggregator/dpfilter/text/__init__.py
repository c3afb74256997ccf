"""What people type and read: durations, figures, names and study files."""
