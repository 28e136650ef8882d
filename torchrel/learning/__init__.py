"""The numerics of one step of a study, and the `Method` that chooses their parts."""
