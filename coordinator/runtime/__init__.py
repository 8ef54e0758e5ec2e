"""What the other packages run on: processes, tasks, sockets, locks, progress, and URL checks."""
