"""`simulate` beside the subset sampling of OpenTURNS."""
