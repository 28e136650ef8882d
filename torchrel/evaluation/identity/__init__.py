"""Recognising, without calling g, that it is the model that made a study's stored runs."""
