"""The models that are kept out of tuning. Run them only to judge a finished method."""
