"""What the other packages run on: processes, tasks, channels, locks and progress."""
