"""Drives a study: runs the points that it asks for, and records their values."""
