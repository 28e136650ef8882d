"""One step of the loop, and the `Method` that shapes it."""
