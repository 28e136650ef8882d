"""Ask and tell: joins the record to the learner."""
