"""From a problem and a kernel's options to what the core runs on. All of it runs in NumPy."""
