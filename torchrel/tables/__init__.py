"""Reading tables as people save them (CSV, xlsx and DataFrames), and writing CSV."""
