"""What every part shares: checks, files, memory limits, progress and the compiler."""
