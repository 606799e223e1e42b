"""What a long computation needs from the machine: threads, memory and a progress bar."""
