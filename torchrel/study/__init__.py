"""A study, which joins the record of its runs to the learner: its options, data and loop."""
