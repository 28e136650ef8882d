"""Telling whether g is the model that made a study's runs, without calling it."""
