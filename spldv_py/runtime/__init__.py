"""What a computation needs from the machine: threads, workers, memory and a progress bar.

Whatever is changed for a computation is put back when it ends. joblib, psutil and tqdm are
imported only when needed, because a small fit takes less time than importing them.
"""
