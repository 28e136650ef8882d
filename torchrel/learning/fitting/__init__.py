"""Fits the surrogates of one step: those of the margins, of crashes and of the evidence."""
