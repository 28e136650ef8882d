"""Ask/tell state, `Method`, stopping rules, `Result` and the journal."""
