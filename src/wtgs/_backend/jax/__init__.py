"""The traced back end, and what it takes to run it inside a program of any precision."""
