"""Warm-up. The moves only report what they saw; this adapts their settings from outside."""
