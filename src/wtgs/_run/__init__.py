"""One run: its data, reading and sizes, the sites that it emits, and its stored form."""
