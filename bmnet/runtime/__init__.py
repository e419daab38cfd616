"""Running long work: progress, deadlines, threads and executors."""
